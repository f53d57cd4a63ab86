"""The parts of the report that come from the certificate: inputs and design points."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from matplotlib.figure import Figure
from scipy import stats
from user_models import sampled

import openmdao_cribdo as cr
from openmdao_cribdo import reporting
from openmdao_cribdo.reporting import inputs, reliability
from openmdao_cribdo.uncertainty.records import record_of_distributions


def recorded(samples, risk, **options):
    def model():
        return om.ExecComp("g = 3 * a * unit - 4 * b", g=np.ones(2), unit=np.ones(2))

    prob = sampled(model, samples, {"risk": (risk, "g")})
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    prob.setup().run_driver()
    cr.record_result(prob, cr.certify(prob, **options))
    prob.cleanup()
    return cr.read_run("cases.sql")


def captions_and_text(run):
    reporting.write_report(run, "page.html")
    page = Path("page.html").read_text()
    return re.findall("<figcaption>(.*?)<", page), re.sub("<[^>]*>", " ", page)


@pytest.mark.filterwarnings("ignore:.*rests on only")
def test_design_points_of_a_system_with_a_threshold_for_each_entry():
    samples = cr.Uncertainty({"a": cr.normal(0, 1), "b": cr.normal(0, 1)}).sample(64)
    risk = cr.PoFComp(threshold=[20, 15], system="series", limit=0.01, smoothing="auto")
    run = recorded(samples, risk, importance_sampling=True, num_samples=400)
    captions, text = captions_and_text(run)
    assert captions[3:6] == ["Reliability index", "Design points", "Importance factors"]
    assert captions[6:] == ["What moves the PoF", "b", "a"]
    assert str(run.certificate.provenance["samples"]["mc.risk"]["seed"]) in text

    found, axes = run.certificate.risks["mc.risk"], Figure().subplots(4)
    records = run.certificate.provenance["models"]["mc"]["inputs"]
    index = reliability.plot_index(found, axes[0]).patches[0].get_width()
    point = reliability.plot_design_points(found, records, axes[1]).lines[0].get_xdata()
    shares = [bar.get_width() for bar in reliability.plot_importance(found, axes[2]).patches]
    assert [index, *point, *shares] == pytest.approx([3, -2.4, 1.8, 64, 36], rel=1e-2)
    assert "its threshold" in reporting.plot_histogram(run.risks["mc.risk"], axes[3]).get_xlabel()


def test_data_are_drawn_with_their_checksum_and_old_certificates_say_what_they_lack():
    rng = np.random.default_rng(0)
    data = cr.SampleSet({"a": rng.normal(size=60), "b": rng.normal(size=60)}, rng.random(60))
    run = recorded(data, cr.MeanComp())
    captions, text = captions_and_text(run)
    assert captions[-2:] == ["a", "b"] and "60 weighted rows, SHA-256" in text
    old = replace(run, certificate=replace(run.certificate, provenance={}))
    captions, text = captions_and_text(old)
    assert captions[-2:] == ["a", "b"] and "does not record its distributions" in text


def test_each_kind_of_input_is_drawn_to_scale():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    marginals = {
        "smooth": cr.gumbel(50, 5),
        "whole": stats.binom(2, 0.5),
        "array": cr.normal([1, 2], 1),
        "own": cr.truncated(Ramp(a=0, b=1)(), upper=0.5),
    }
    records = record_of_distributions(cr.Uncertainty(marginals))["inputs"]
    smooth, whole, array, own = (
        inputs.plot_input(record, name, [], Figure().add_subplot())
        for name, record in records.items()
    )
    x, y = smooth.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(y[y > 0], marginals["smooth"].pdf(x[y > 0]))
    tops = [stem[1] for stem in whole.collections[0].get_segments()]
    np.testing.assert_allclose(tops, [[0, 0.25], [1, 0.5], [2, 0.25]])
    np.testing.assert_allclose(array.lines[0].get_ydata(), [1, 2])
    x, y = own.lines[0].get_data()
    np.testing.assert_allclose(y, 4 * x**2, atol=1e-5)
