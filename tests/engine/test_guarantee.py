"""Seeded property tests of the whole guarantee, against a full sort."""

import dask.array as da
import numpy as np
import pytest

import dask_coarsen as dc
from tests.oracle import KINDS, LEVELS, METHODS, check, compute, ragged, series, table


def draw(seed):
    """Few or many cells, time first or last, any chunks, and a memory that may force tiles and small batches."""
    rng = np.random.default_rng(seed)
    cells, n = [(1, 30_000), (3, 9_000), (19, 5_000), (35, 2_500)][seed % 4]
    n = int(n * rng.uniform(0.5, 1))
    x = table(n, cells, rng, rng.choice(["f4", "f8"]))
    chunks = (ragged(n, rng) if rng.random() < 0.6 else int(rng.integers(n // 50, n // 3)), cells)
    if rng.random() < 0.3:
        chunks = (chunks[0], ragged(cells, rng, 2))
    axis = int(rng.random() < 0.3)
    if axis:
        x, chunks = np.ascontiguousarray(x.T), chunks[::-1]
    return rng, x, da.from_array(x, chunks), axis, rng.choice(["512MiB", "512MiB", "8MiB", "1MiB"])


@pytest.mark.parametrize("seed", range(78))
def test_any_values_chunks_and_method(seed):
    rng, x, lazy, axis, memory = draw(seed)
    epsilon, method = rng.choice([0.002, 0.005, 0.02, 0.1, 0.6]), METHODS[seed % 13]
    bounds = compute(dc.quantile_bounds(lazy, LEVELS, axis, epsilon=epsilon, method=method, memory=memory))
    check(bounds, x, LEVELS, axis, epsilon, method)


@pytest.mark.parametrize("seed", range(100, 139))
def test_exact_equals_numpy(seed):
    rng, x, lazy, axis, memory = draw(seed)
    levels, method = rng.choice(LEVELS, rng.choice([1, 3, 40])), METHODS[seed % 13]
    check(
        compute(dc.quantile_bounds(lazy, levels, axis, epsilon=0, method=method, memory=memory)),
        x,
        levels,
        axis,
        0,
        method,
    )


@pytest.mark.parametrize("seed", range(200, 240))
def test_weights(seed):
    rng, x, lazy, axis, memory = draw(seed)
    shape = [size if a == axis or rng.random() < 0.4 else 1 for a, size in enumerate(x.shape)]
    weights = [rng.random(shape), rng.integers(0, 4, shape), np.cos(rng.uniform(-1.57, 1.57, shape))][
        seed % 3
    ]
    epsilon = rng.choice([0, 0.005, 0.05])
    given = da.from_array(weights, 1000) if seed % 5 == 0 else weights
    bounds = compute(dc.quantile_bounds(lazy, LEVELS, axis, epsilon=epsilon, weights=given, memory=memory))
    check(bounds, x, LEVELS, axis, epsilon, "inverted_cdf", weights)


@pytest.mark.parametrize("seed", range(300, 316))
def test_in_memory_input_is_exact(seed):
    rng, x, _, axis, memory = draw(seed)
    weights = rng.random(x.shape) if seed % 3 == 0 else None
    method = METHODS[seed % 13] if weights is None else "inverted_cdf"
    bounds = dc.quantile_bounds(x, LEVELS, axis, method=method, weights=weights, memory=memory)
    check(bounds, x, LEVELS, axis, 0, method, weights)


@pytest.mark.parametrize("axis", [None, 0, 1, -1, (0, 1), (2, 0), (1, 2)])
@pytest.mark.parametrize("epsilon", [0, 0.05])
def test_any_set_of_axes(axis, epsilon):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((60, 9, 7))
    x[x > 1.5] = np.nan
    lazy = da.from_array(x, [ragged(size, rng, 2) for size in x.shape])
    check(compute(dc.quantile_bounds(lazy, LEVELS, axis, epsilon=epsilon)), x, LEVELS, axis, epsilon)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cells", [1, 16])
def test_every_rank_of_every_kind_of_series(kind, cells):
    """Levels closer together than the ranks, so no gap in the summary goes unvisited."""
    rng = np.random.default_rng(2)
    x = np.tile(series(kind, 3000, rng)[:, None], cells)
    levels = np.linspace(0, 1, 6007)
    bounds = compute(dc.quantile_bounds(da.from_array(x, (170, -1)), levels, 0, epsilon=0.02))
    check(dc.QuantileBounds(*(array[..., :1] for array in bounds)), x[:, :1], levels, 0, 0.02)
    if len(np.unique(x)) > 1000:
        assert bounds.rank_error.max() > 0.005, "values must really be dropped for this to test anything"


@pytest.mark.parametrize("kind", ["seasonal", "rain", "outliers", "magnitudes", "rising"])
@pytest.mark.parametrize("epsilon", [0, 0.005])
def test_chunks_longer_than_a_batch(kind, epsilon):
    x = series(kind, 400_000, np.random.default_rng(3)).astype("f4")
    bounds = compute(dc.quantile_bounds(da.from_array(x, 150_000), LEVELS, epsilon=epsilon, memory="32MiB"))
    check(bounds, x, LEVELS, None, epsilon)


@pytest.mark.parametrize("cells", [1, 16])
def test_counts_that_outgrow_16_bits(cells):
    x = np.random.default_rng(4).standard_normal((70_000, cells)).astype("f4")
    check(
        compute(dc.quantile_bounds(da.from_array(x, (2000, -1)), LEVELS, 0, memory="8MiB")),
        x,
        LEVELS,
        0,
        0.005,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cells", [1, 8])
def test_short_series_are_exact(method, cells):
    rng = np.random.default_rng(5)
    levels = np.r_[np.linspace(0, 1, 201), np.arange(7) / 7]
    for n in (1, 2, 3, 4, 10, 101, 200):
        x = rng.standard_normal((n, cells))
        bounds = compute(dc.quantile_bounds(da.from_array(x, (70, -1)), levels, 0, method=method))
        for array in bounds[:3]:
            np.testing.assert_array_equal(array, np.quantile(x, levels, axis=0, method=method))
        assert not bounds.rank_error.any()


@pytest.mark.parametrize("seed", range(400, 439))
def test_levels_on_and_beside_the_steps_of_a_coarse_summary(seed):
    """With few values and a large epsilon, one rank too many or too few breaks a bound."""
    rng = np.random.default_rng(seed)
    n, epsilon, method = int(rng.integers(2, 400)), rng.choice([0.05, 0.2, 0.5, 1]), METHODS[seed % 13]
    x = table(n, rng.choice([2, 8]), rng, "f4")
    steps = rng.choice(np.r_[np.linspace(0, 1, 2 * n + 1), np.linspace(0, 1, n)], 100)
    levels = np.r_[steps, np.nextafter(steps, 0), np.nextafter(steps, 1), 1e-300]
    lazy = da.from_array(x, (ragged(n, rng), -1))
    check(
        compute(dc.quantile_bounds(lazy, levels, 0, epsilon=epsilon, method=method)),
        x,
        levels,
        0,
        epsilon,
        method,
    )


@pytest.mark.parametrize("epsilon", [0, 0.005, 0.3])
@pytest.mark.parametrize("kind", ["whole", "tiny", "skewed", "growing"])
def test_extreme_weights_and_levels(kind, epsilon):
    rng = np.random.default_rng(6)
    x = np.stack([series(name, 4000, rng) for name in ("rising", "noise", "rain")], axis=1)
    weights = {
        "whole": rng.integers(0, 3, 4000),
        "tiny": rng.random(4000) * 1e-300,
        "skewed": 10 ** rng.uniform(-4, 4, 4000),
        "growing": np.minimum(np.exp(np.linspace(-50, 10, 4000)), rng.uniform(1, 2, 4000)),
    }[kind]
    levels = np.r_[LEVELS, 10.0 ** -np.arange(1, 20), 1 - 10.0 ** -np.arange(1, 8)]
    if kind == "growing":  # NumPy's level 1 misses a maximum whose weight is lost in the sum.
        levels = levels[levels < 1]
    if kind == "whole":  # Their sums are exact, so levels may lie right on the steps.
        levels = np.r_[levels, rng.integers(0, weights.sum(), 200) / weights.sum()]
    bounds = compute(
        dc.quantile_bounds(da.from_array(x, (900, -1)), levels, 0, epsilon=epsilon, weights=weights)
    )
    check(bounds, x, levels, 0, epsilon, "inverted_cdf", weights[:, None])
