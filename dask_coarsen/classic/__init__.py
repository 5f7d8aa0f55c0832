"""The algorithm of Reza Hosseini's "Approximating quantiles in very large datasets", as published.

Wherever a function takes data `x`:

- each chunk of a Dask array is a partition, and the result is lazy;
- a NumPy array is one partition, and a list of arrays is a list of partitions;
- a DataArray counts as the array that it holds;
- all dimensions are pooled, and NaN, NaT and masked entries are left out.
"""

from dask_coarsen.classic.algorithm import (
    Estimate,
    coarsen,
    left_quantile,
    median_of_medians,
    quantile,
    right_quantile,
)
from dask_coarsen.classic.bounds import bound, coarsened_bound, contaminated_bound, missing_bound
from dask_coarsen.classic.loss import degree_of_separation

__all__ = [
    "Estimate",
    "bound",
    "coarsen",
    "coarsened_bound",
    "contaminated_bound",
    "degree_of_separation",
    "left_quantile",
    "median_of_medians",
    "missing_bound",
    "quantile",
    "right_quantile",
]
