"""``cribdo report``: a page from recorder files."""

import json
from argparse import Namespace
from pathlib import Path

from openmdao_cribdo._json import encoded
from openmdao_cribdo.certificate.summary import headline
from openmdao_cribdo.reporting.page import NO_CERTIFICATE, write_report
from openmdao_cribdo.reporting.reader import read_run
from openmdao_cribdo.reporting.tables import compare_runs, write_csv, write_history


def execute(arguments: Namespace) -> int:
    runs = [read_run(path) for path in arguments.cases]
    page = Path(arguments.output or Path(arguments.cases[0]).with_suffix(".html"))
    sources = {Path(path).resolve() for path in arguments.cases}
    for target in filter(None, (page, arguments.csv)):
        if Path(target).resolve() in sources:
            raise ValueError(
                f"{target} is a recorder file that is being read. Choose another name."
            )
    write_report(runs, page)
    rows = compare_runs(runs)
    if arguments.csv and len(runs) == 1:
        write_history(runs[0], arguments.csv)
    elif arguments.csv:
        write_csv(arguments.csv, [list(rows[0]), *(list(row.values()) for row in rows)])
    if arguments.json:
        print(json.dumps(encoded({"report": str(page), "runs": rows}), indent=1))
        return 0
    for run in runs:
        print(f"{run.name}: {headline(run.certificate) if run.certificate else NO_CERTIFICATE}")
    print(f"Report: {page}")
    return 0
