"""The guarantee, checked against a full sort, and data that tries to break it."""

import dask
import numpy as np

METHODS = [
    "inverted_cdf", "averaged_inverted_cdf", "closest_observation", "interpolated_inverted_cdf", "hazen",
    "weibull", "linear", "median_unbiased", "normal_unbiased", "lower", "higher", "midpoint", "nearest",
]  # fmt: skip
LEVELS = np.r_[0, 1e-5, 1e-3, 0.004, 0.01, np.linspace(0.02, 0.98, 49), 1 / 3, 0.99, 0.996, 0.999, 0.99999, 1]


def compute(lazy, **options):
    return dask.compute(lazy, **{"scheduler": "synchronous"} | options)[0]


def refusing_to_compute():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed.")

    return dask.config.set(scheduler=refuse)


def exact_function(series, method, weights=None):
    """NumPy's quantile function of the valid values, and their number."""
    valid = ~np.isnan(series) if weights is None else ~np.isnan(series) & (weights > 0)
    order = np.argsort(series[valid])
    values, shares = series[valid][order], None if weights is None else weights[valid][order]
    return lambda p: np.quantile(values, np.clip(p, 0, 1), method=method, weights=shares), len(values)


def check_series(bounds, series, levels, epsilon, method="linear", weights=None):
    """Assert the whole guarantee for one cell, with no slack."""
    value, lower, upper, error, count = bounds
    exact, n = exact_function(series, method, weights)
    assert count == n
    if n == 0:
        assert np.isnan([value, lower, upper]).all()
        return
    tolerance = epsilon * np.minimum(1, 10 * np.minimum(levels, 1 - levels))
    assert np.all((error >= 0) & (error <= tolerance))
    assert np.all((exact(levels - error) <= value) & (value <= exact(levels + error)))
    assert np.all((lower <= exact(levels)) & (exact(levels) <= upper))
    assert np.all((lower <= value) & (value <= upper))
    furthest = 2.5 * tolerance + 2 / n
    assert np.all((exact(levels - furthest) <= lower) & (upper <= exact(levels + furthest)))


def check(bounds, x, levels, axis, epsilon, method="linear", weights=None):
    """Assert the whole guarantee for every cell of `x`."""
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    last = range(-len(axes), 0)
    weights = None if weights is None else np.moveaxis(np.broadcast_to(weights, x.shape), axes, last)
    x = np.moveaxis(x, axes, last)
    assert bounds.value.shape == (len(levels), *x.shape[: -len(axes)])
    for cell in np.ndindex(x.shape[: -len(axes)]):
        own = [array[(slice(None), *cell)] for array in bounds[:4]] + [bounds.count[cell]]
        check_series(
            own, x[cell].ravel(), levels, epsilon, method, None if weights is None else weights[cell].ravel()
        )


def series(kind, n, rng):
    """One of the `KINDS` of series."""
    ramp, noise = np.arange(n, dtype=float), rng.standard_normal(n)
    match kind:
        case "noise":
            return noise
        case "seasonal":
            return 285 + 10 * np.sin(ramp * 2 * np.pi / 365) + noise
        case "rising":
            return ramp
        case "falling":
            return -ramp
        case "zigzag":
            return ramp * (-1) ** ramp
        case "closing":
            return (n - ramp) * (-1) ** ramp
        case "rain":
            return np.where(rng.random(n) < 0.6, 0, rng.gamma(0.7, 5, n))
        case "rounded":
            return np.round(noise * rng.choice([1, 30, 300]))
        case "constant":
            return np.full(n, -2.5)
        case "outliers":
            return np.where(rng.random(n) < 0.002, rng.choice([-1e30, 1e30], n), 1e5 + noise)
        case "magnitudes":
            return np.sign(noise) * 10 ** rng.uniform(-30, 30, n)
    raise ValueError(kind)


KINDS = "noise seasonal rising falling zigzag closing rain rounded constant outliers magnitudes".split()  # noqa: SIM905


def with_holes(values, rng):
    """`values` with one of several patterns of NaN, or none."""
    n, values = len(values), values.copy()
    start, stop = np.sort(rng.integers(0, n + 1, 2))
    patterns = [
        [],
        [],
        rng.random(n) < 0.3,
        slice(start, stop),
        rng.random(n) < 0.97,
        slice(1, None),
        slice(None),
    ]
    values[patterns[rng.integers(len(patterns))]] = np.nan
    return values


def table(n, cells, rng, dtype):
    """`n` steps of `cells` series, each of its own kind and with its own holes."""
    columns = [with_holes(series(rng.choice(KINDS), n, rng), rng) for _ in range(cells)]
    return np.stack(columns, axis=1).astype(dtype)


def ragged(n, rng, most=12):
    """Chunk sizes that add up to `n`, often with some of 0 and 1."""
    cuts = rng.integers(0, n + 1, rng.integers(1, most))
    cuts = np.r_[cuts, np.minimum(cuts[:2] + rng.integers(0, 3), n)]
    return tuple(np.diff(np.r_[0, np.sort(cuts), n]).tolist())
