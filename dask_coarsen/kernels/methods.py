"""NumPy's thirteen definitions of a quantile, as ranks to read and a way to blend them."""

from typing import NamedTuple

import numpy as np

# Hyndman and Fan's (alpha, beta): level (k - alpha) / (n + 1 - alpha - beta) gives exactly the k-th smallest
# of n values. That is so for the stepped methods too, which is how their errors in rank become errors in level.
PARAMETERS = {
    "inverted_cdf": (0.5, 0.5),
    "averaged_inverted_cdf": (0.5, 0.5),
    "closest_observation": (0.0, 1.0),
    "interpolated_inverted_cdf": (0.0, 1.0),
    "hazen": (0.5, 0.5),
    "weibull": (0.0, 0.0),
    "linear": (1.0, 1.0),
    "median_unbiased": (1 / 3, 1 / 3),
    "normal_unbiased": (3 / 8, 3 / 8),
    "lower": (1.0, 1.0),
    "higher": (1.0, 1.0),
    "midpoint": (1.0, 1.0),
    "nearest": (1.0, 1.0),
}

SELECTING = frozenset({"inverted_cdf", "closest_observation", "lower", "higher", "nearest"})
"""The methods whose answer is always one of the values."""


class Ranks(NamedTuple):
    """A quantile lies `fraction` of the way from the `low`-th smallest value to the `high`-th, counted from 1."""

    low: np.ndarray
    high: np.ndarray
    fraction: np.ndarray


def ranks(count: np.ndarray, levels: np.ndarray, method: str) -> Ranks:
    """The ranks of `levels` among each `count` of values, with shape (counts, levels).

    >>> ranks(np.array([5]), np.array([0.5, 0.625]), "linear")
    Ranks(low=array([[3., 3.]]), high=array([[3., 4.]]), fraction=array([[0. , 0.5]]))
    """
    distinct, which = np.unique(count, return_inverse=True)
    n = np.maximum(distinct, 1).astype(np.float64)[:, None]
    index = np.clip(_index(n, levels, method), 0, n - 1)
    low = np.floor(index)
    return Ranks(*(array[which] for array in (low + 1, np.ceil(index) + 1, index - low)))


def _index(n: np.ndarray, q: np.ndarray, method: str) -> np.ndarray:
    """The position in the sorted values, from 0. The arithmetic rounds as NumPy's does."""
    match method:
        case "inverted_cdf":
            return np.ceil(n * q - 1)
        case "averaged_inverted_cdf":
            return (np.ceil(n * q - 1) + np.floor(n * q - 1) + 1) / 2
        case "closest_observation":
            index = n * q - 1 - 0.5
            return np.where(index % 2 == 1, index, np.floor(index) + 1)
        case "linear":
            return (n - 1) * q
        case "lower":
            return np.floor((n - 1) * q)
        case "higher":
            return np.ceil((n - 1) * q)
        case "midpoint":
            return (np.floor((n - 1) * q) + np.ceil((n - 1) * q)) / 2
        case "nearest":
            return np.around((n - 1) * q)
    alpha, beta = PARAMETERS[method]
    return n * q + (alpha + q * (1 - alpha - beta)) - 1


def result_dtype(dtype: np.dtype, method: str, may_be_missing: bool) -> np.dtype:
    """The dtype of NumPy's answer, or float64 where that is an integer and might have to hold NaN."""
    keeps = method in SELECTING and (dtype.kind == "f" or not may_be_missing)
    return dtype.newbyteorder("=") if keeps or dtype.kind in "mM" else np.dtype(np.float64)


def blend(a: np.ndarray, b: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Interpolate from `a` up to `b` as NumPy does, but with no overflow, and with infinities as values.

    >>> blend(np.array([3, -np.inf, -np.inf]), np.array([np.inf, 3, np.inf]), np.array([0, 0.5, 0.25]))
    array([  3., -inf, -inf])
    """
    near_b = fraction >= 0.5
    part = np.where(near_b, 1 - fraction, fraction)
    if a.dtype.kind in "mM":
        start, stop = a.view(np.uint64), b.view(np.uint64)
        step = ((stop - start) * part).astype(np.uint64)
        return np.where(near_b, stop - step, start + step).view(a.dtype)
    wide_a, wide_b = a.astype(np.float64), b.astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        span = b - a if a.dtype.kind == "f" else b.astype(np.uint64) - a.astype(np.uint64)
        step = span * part
        value = np.where(near_b, wide_b - step, wide_a + step)
        if not np.isfinite(span).all():
            mixed = wide_a * (1 - fraction) + wide_b * fraction
            mixed = np.where(np.isnan(mixed), np.where(near_b, wide_b, wide_a), mixed)
            value = np.where(np.isfinite(span), value, mixed)
    return np.clip(value, wide_a, wide_b)
