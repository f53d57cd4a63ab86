"""The program of a worker process. Its standard input and output carry pickles.

It is sent the recipe, and then jobs. It answers a job with None once the model is set up, and then
with the result and the files of each step. An error that is no sample's replaces either answer.
"""

from __future__ import annotations

import faulthandler
import os
import pickle
import sys
from pathlib import Path
from typing import BinaryIO

from openmdao_cribdo.execution.engines.guard import end_with_parent


def main(folder: str, output: int | None) -> None:
    """``output`` is where the model's printing belongs; by default, with its errors."""
    end_with_parent()
    jobs, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2 if output is None else output, 1)
    faulthandler.enable()
    try:
        _serve(jobs, answers, folder)
    except (EOFError, BrokenPipeError):
        return


def _serve(jobs: BinaryIO, answers: BinaryIO, folder: str) -> None:
    # Imported only now, in case an import prints.
    import cloudpickle

    from openmdao_cribdo.execution.engines.mirror import Mirror
    from openmdao_cribdo.execution.engines.recipe import portable
    from openmdao_cribdo.execution.model import declared_files
    from openmdao_cribdo.execution.watch import NeedsFolder, SharedPath, Watch

    def send(answer: object) -> None:
        sys.stdout.flush()
        dumps = cloudpickle.dumps if isinstance(answer, BaseException) else pickle.dumps
        answers.write(dumps(answer))
        answers.flush()

    recipe, model, needs_folder, sys.argv = pickle.load(jobs)
    source = Path(recipe.folder if os.path.isdir(recipe.folder) else os.getcwd())
    os.chdir(source)
    root = os.path.realpath(folder)
    mirror = Mirror(source, Path(root), recipe.unmirrored)
    runner = last_pass = None
    while True:
        job, step, this_pass = pickle.load(jobs)
        try:
            if runner is None:
                watch = Watch(
                    str(source) if recipe.is_shared else None, root if needs_folder else None
                )
            if needs_folder and this_pass != last_pass:
                os.chdir(mirror.refresh(watch.logs))
                last_pass = this_pass
            runner = runner or model.unpack()
            with watch:
                problem = runner.prepare(job.part(slice(step)))
                for path in declared_files(problem, "output") or () if needs_folder else ():
                    if path in (recipe.external_outputs or ()):
                        raise SharedPath.at(path)
                    watch.write(path)
            send(None)
            for start in range(0, len(job), step):
                with watch:
                    result = runner.run(job.part(slice(start, start + step)))
                if mirror.copy_changed_links():
                    raise NeedsFolder
                if needs_folder and recipe.external_outputs is None:
                    mirror.hand_back(watch.logs)
                send((result, watch.take()))
                if result.failures and not job.keep_going:
                    break
        except NeedsFolder as signal:
            needs_folder, runner = True, None
            send(signal)
        except BaseException as error:
            send(portable(error, "In the worker"))
