"""Two checks of options, where the recorder files of an earlier release look for them."""

from openmdao_cribdo.execution.options import check_timeout, check_workers

_timeout, _workers = check_timeout, check_workers
