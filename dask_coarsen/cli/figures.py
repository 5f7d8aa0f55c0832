"""Numbers and labels as text. Rounding never makes a bound claim more than was proven."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any

import numpy as np

from dask_coarsen.text import printable

_DIGITS = 8
_WHOLE_DIGITS = 16


def label(value: Any) -> str:
    """Write a coordinate's value, or any other that is shown in full.

    >>> label(np.datetime64("2001-02-03T00:00:00")), label(b"Amos"), label(np.float32(0.1))
    ('2001-02-03', 'Amos', '0.1')
    """
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, unit="auto")
    elif hasattr(value, "isoformat"):
        value = value.isoformat().removesuffix("T00:00:00")
    elif isinstance(value, float | np.floating):
        value = str(value).removesuffix(".0")
    return printable(value)


def rounded(number: Any, rounding: str = ROUND_HALF_EVEN, digits: int = _DIGITS) -> str:
    """Write a float to `digits` significant digits, or more if its whole part needs them.

    >>> rounded(2 / 3), rounded(2 / 3, ROUND_FLOOR), rounded(1234567890.25)
    ('0.66666667', '0.66666666', '1234567890')
    """
    decimal = Decimal(repr(float(number)))
    if digits <= decimal.adjusted() < _WHOLE_DIGITS:
        digits = decimal.adjusted() + 1
    return label(float(Context(prec=digits, rounding=rounding).plus(decimal)))


def at_most(error: Any) -> str:
    """Write an error or a width briefly, rounded up.

    >>> at_most(0.001234), at_most(0.0)
    ('0.0013', '0')
    """
    return rounded(error, ROUND_CEILING, digits=2)


def bounded(value: Any, lower: Any, upper: Any) -> tuple[str, str, str]:
    """Write a value and its bounds, which are rounded outwards if they are rounded at all.

    >>> bounded(*np.array([0.5, 1 / 3, 2 / 3]))
    ('0.5', '0.33333333', '0.66666667')
    """
    if not isinstance(value, float | np.floating):
        return label(value), label(lower), label(upper)
    with np.errstate(over="ignore"):
        singles = np.array([value, lower, upper]).astype(np.float32)
    if singles[1] == lower and singles[2] == upper:  # Few digits name a float32 exactly.
        return label(singles[0]), label(singles[1]), label(singles[2])
    if lower == upper:
        return rounded(value), rounded(value), rounded(value)
    return rounded(value), rounded(lower, ROUND_FLOOR), rounded(upper, ROUND_CEILING)
