"""The package as a whole: its public names, what it imports, and its entry points."""

import ast
import doctest
import pickle
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import openmdao_cribdo as cr
from openmdao_cribdo import models, reporting
from openmdao_cribdo.measures import estimators
from openmdao_cribdo.uncertainty import uncertainty

PACKAGE = Path(cr.__file__).parent
LAYERS = [
    "measures",
    "files",
    "uncertainty",
    "reliability",
    "rbdo",
    "certificate",
    "components",
    "execution",
    "sampling",
    "study",
    "reporting",
    "models",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    barred = [f"openmdao_cribdo.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :]]
    if LAYERS.index(layer) < LAYERS.index("components"):
        barred += ["openmdao.", "openmdao_cribdo._openmdao"]
    for path in (PACKAGE / layer).rglob("*.py"):
        assert not [name for name in imports(path) if name.startswith(tuple(barred))], path


def test_importing_is_light():
    code = (
        "import sys, openmdao_cribdo.reporting.plugin, openmdao_cribdo as cr\n"
        "assert 'numpy' not in sys.modules\n"
        "cr.Uncertainty({'x': cr.normal(0, 1)}).sample(4), cr.bpof([1, 2], 1.7)\n"
        "assert not {'matplotlib', 'skfem', 'mpi4py', 'openmdao', 'pandas'} & set(sys.modules)\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("module", [cr, models, reporting])
def test_every_public_name_is_in_the_reference(module):
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert f"`{name}" in reference


@pytest.mark.parametrize("module", [estimators, uncertainty])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_entry_points_name_every_public_system():
    points = metadata.distribution("openmdao_cribdo").entry_points
    loaded = {point.name: point.load() for point in points if point.group.startswith("openmdao_")}
    systems = {n for m in (cr, models) for n in m.__all__ if n.endswith(("Comp", "Group"))}
    assert set(loaded) == systems | {"risk"}
    assert metadata.version("openmdao_cribdo") == cr.__version__


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("components.options", "_level _one_of _probability_limit _smoothing _units"),
        ("errors", "check_count check_probability"),
        ("measures.systems", "as_system"),
        ("measures.validation", "as_levels"),
        ("sampling.dispatch_options", "_timeout _workers"),
        ("sampling.evaluator", "_on_failure _workers"),
    ],
)
def test_the_checks_that_the_recorder_files_of_releases_name_can_be_unpickled(module, names):
    for name in names.split():
        assert callable(pickle.loads(f"copenmdao_cribdo.{module}\n{name}\n.".encode()))
