"""What a job is asked to do."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Selection:
    """The labels from `start` to `stop` along `dim`, both included, as the user wrote them.

    None leaves an end open. With `point`, `start` is one label (or one period), which must exist.

    >>> str(Selection("time", "1961", "1990"))
    'time=1961:1990'
    """

    dim: str
    start: str | None
    stop: str | None
    point: bool = False

    def __str__(self) -> str:
        ends = [self.start] if self.point else [self.start, self.stop]
        return f"{self.dim}=" + ":".join(end or "" for end in ends)


@dataclass(frozen=True, kw_only=True)
class Request:
    """One question to a dataset. What is left out takes its default, or comes from the summary.

    >>> Request(variables=("pr",), dims=("time",), levels=(0.95,), min_value=1).strict
    False
    """

    variables: tuple[str, ...] = ()
    dims: tuple[str, ...] | None = None
    levels: tuple[float, ...] = ()
    epsilon: float | None = None
    method: str | None = None
    by: tuple[str, ...] = ()
    weights: str | None = None
    doy_window: int | None = None
    selections: tuple[Selection, ...] = ()
    min_value: float | None = None
    memory: str | int | None = None
    strict: bool = False
