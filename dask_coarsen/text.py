"""Names from users' files, made safe and helpful in messages."""

import difflib
from collections.abc import Iterable

_MOST_CHOICES = 30


def printable(text: object) -> str:
    r"""Spell out control characters, so that text from a file cannot steer a terminal.

    >>> printable("Montréal\x1b[2J")
    'Montréal\\x1b[2J'
    """
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def unknown(kind: str, name: object, choices: Iterable[object]) -> str:
    """Say that `name` is not among `choices`, suggest the nearest, and list them.

    >>> unknown("dimension", "lat", ["time", "latitude"])
    "Unknown dimension 'lat'. Did you mean 'latitude'? Choose from: time, latitude."
    """
    names = [str(choice) for choice in choices]
    typed = str(name).lower()
    folded = {choice.lower(): choice for choice in names}
    near = (
        [choice for choice in folded if choice == typed]
        or [choice for choice in folded if typed and (choice.startswith(typed) or typed.startswith(choice))]
        or difflib.get_close_matches(typed, folded, n=1)
    )
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = ", ".join(map(printable, names[:_MOST_CHOICES])) + (", ..." * (len(names) > _MOST_CHOICES))
    return f"Unknown {kind} {name!r}.{hint} " + (f"Choose from: {listed}." if names else "There is none.")
