"""The paper's theorem and lemmas, as arithmetic on sizes. Each bound is a share of rank."""

from collections.abc import Iterable
from numbers import Integral

from dask_coarsen.errors import InputError


def whole(name: str, number: object, least: int) -> int:
    """Return `number` as a Python integer, which cannot overflow, or refuse it."""
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {number!r}.")
    return int(number)


def bound(sizes: Iterable[int], d: int) -> float:
    """The most that `quantile` can be off on partitions with these numbers of valid values.

    With `m` partitions of sizes `c[i] * d + r[i]`, `C = sum(c)` and `R = sum(r)`, it is
    `(m + 1) / (C - m) + R / (R + C * d)`. An empty partition does not count in `m`.
    A bound of 1 or more is true and says nothing.

    Raises `InputError` if `C <= m`, where the formula is undefined.

    >>> round(bound([10_000] * 1000, 500), 8)
    0.05268421
    """
    d = whole("d", d, 1)
    if not isinstance(sizes, Iterable):
        raise InputError(f"sizes must list the size of each partition, as in [1000, 1000], not {sizes!r}.")
    filled = [size for size in (whole("A partition's size", size, 0) for size in sizes) if size]
    if not filled:
        raise InputError("There is no bound without values. Give at least one size above 0.")
    m, n = len(filled), sum(filled)
    runs = sum(size // d for size in filled)
    if runs <= m:
        raise InputError(
            f"The bound is undefined: with d={d}, the {m} partitions hold only C={runs} runs of d valid "
            "values, and it needs more runs than partitions. Choose a smaller d or larger partitions."
        )
    return (m + 1) / (runs - m) + (n - runs * d) / n


def missing_bound(n: int, missing: int) -> float:
    """How far off a quantile of `n` values can be once `missing` unseen values join them.

    It is `missing / (n + missing)`, whatever those values are.

    >>> missing_bound(990, 10)
    0.01
    """
    n, missing = whole("n", n, 1), whole("missing", missing, 0)
    return missing / (n + missing)


def contaminated_bound(n: int, contaminated: int) -> float:
    """How far off a quantile of `n` values can be once `contaminated` bad ones among them are removed.

    It is `contaminated / (n - contaminated)`, whichever those values are.

    >>> contaminated_bound(1010, 10)
    0.01
    """
    contaminated = whole("contaminated", contaminated, 0)
    return contaminated / (whole("n, which includes the contaminated,", n, contaminated + 1) - contaminated)


def coarsened_bound(n: int, d: int) -> float:
    """The most degree of separation between a quantile of `n` values and that of their d-coarsening.

    For `n = c * d` it is `1 / n + 1 / c`. The paper stops there; a remainder counts here as missing data.

    >>> coarsened_bound(1000, 10)
    0.011
    """
    d = whole("d", d, 1)
    runs, remainder = divmod(whole("n, to keep a value at this d,", n, 2 * d), d)
    return 1 / (runs * d) + 1 / runs + missing_bound(runs * d, remainder)
