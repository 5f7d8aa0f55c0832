"""Jobs that are safe to kill, rerun and start twice. They run on Dask's current scheduler."""

from dask_coarsen.jobs.merge import run_merge
from dask_coarsen.jobs.quantile import JobPlan, plan_job, run_quantile
from dask_coarsen.jobs.query import run_query
from dask_coarsen.jobs.request import Request, Selection
from dask_coarsen.jobs.results import check_output
from dask_coarsen.jobs.running import Progress
from dask_coarsen.jobs.update import Updated, run_update

__all__ = [
    "JobPlan",
    "Progress",
    "Request",
    "Selection",
    "Updated",
    "check_output",
    "plan_job",
    "run_merge",
    "run_quantile",
    "run_query",
    "run_update",
]
