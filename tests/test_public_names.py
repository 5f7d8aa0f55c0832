"""Every public name has a docstring with an example, and a place in the reference."""

import inspect
import re
from pathlib import Path
from types import FunctionType

import pytest

import dask_coarsen as dc

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "api.md"


def public(module):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from ((f"{name}.{inner}", member) for inner, member in public(thing))
        elif callable(thing):
            yield name, thing
        if inspect.isclass(thing):
            for inner, member in vars(thing).items():
                if inner[0] != "_" and isinstance(
                    member, FunctionType | classmethod | staticmethod | property
                ):
                    yield f"{name}.{inner}", member


PUBLIC = dict(public(dc))


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_and_is_in_the_reference(name):
    assert ">>>" in (PUBLIC[name].__doc__ or "")
    assert re.search(rf"`[\w.]*\b{name.rpartition('.')[2]}\b", REFERENCE.read_text("utf-8"))
