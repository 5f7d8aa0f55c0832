"""Decide how to do a job from shapes, chunks, `epsilon` and `memory` alone. Arithmetic only."""

from dask_coarsen.plan.layout import Chunks, Layout, Spans
from dask_coarsen.plan.report import Plan, describe
from dask_coarsen.plan.schedule import Band, Schedule, schedule

__all__ = ["Band", "Chunks", "Layout", "Plan", "Schedule", "Spans", "describe", "schedule"]
