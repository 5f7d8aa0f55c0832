"""HTML for notebooks, measured to stand beside xarray's. All that is given is text, and is escaped here.

Text inherits its colour and rules are translucent, so any theme suits. Styles are inline, so none leaks.
"""

import html
from collections.abc import Mapping, Sequence

from dask_coarsen.text import printable

Rows = Sequence[tuple[object, object]]

_LONGEST = 500  # Characters. A `history` attribute can run to megabytes.
_CARD = "min-width:300px;max-width:700px;line-height:1.6;padding-bottom:4px;text-align:left"
_TITLE = "padding:6px 0;margin-bottom:4px;border-bottom:1px solid rgba(128,128,128,0.35)"
_CELL = "padding:1px 0;border:0;text-align:left;vertical-align:top;font-weight:normal;overflow-wrap:anywhere"
_TABLE = "width:100%;margin:0;table-layout:fixed;border:0;border-collapse:collapse;font:inherit;color:inherit"
_MUTED = "opacity:0.65"


def card(title: str, rows: Rows, folded: Mapping[str, Rows] | None = None) -> str:
    """A title, captions with their figures, and sections of more that open on a click.

    >>> "<b>" in card("Plan", [("note", "<b>")])
    False
    """
    sections = (
        f'<details><summary style="display:list-item;cursor:pointer;padding-top:2px;{_MUTED}">'
        f"{_text(name)} ({len(more)})</summary><div style='padding-left:1em'>{_table(more)}</div></details>"
        for name, more in (folded or {}).items()
        if more
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="{_CARD}">'  # A dollar sign starts no formula.
        f'<div style="{_TITLE}"><span style="{_MUTED}">{_text(title)}</span></div>'
        f"{_table(rows)}{''.join(sections)}</div>"
    )


def _table(rows: Rows) -> str:
    lines = (
        f'<tr style="background:none"><th style="{_CELL};width:180px;padding-right:10px;{_MUTED}">'
        f'{_text(caption)}</th><td style="{_CELL}">{_text(figure)}</td></tr>'
        for caption, figure in rows
    )
    return f'<table style="{_TABLE}">{"".join(lines)}</table>'


def _text(thing: object) -> str:
    text = str(thing)
    shown = text if len(text) <= _LONGEST else text[:_LONGEST] + "…"
    return "<br>".join(html.escape(printable(line)) for line in shown.splitlines())
