"""Which variables of a Dataset have quantiles."""

from collections.abc import Hashable

import xarray as xr

from dask_coarsen.arguments import check_dtype
from dask_coarsen.errors import InputError


def auxiliaries(dataset: xr.Dataset) -> set[Hashable]:
    """The bounds of coordinates, and grid mappings."""
    names: set[Hashable] = set()
    for name, variable in dataset.variables.items():
        for key in ("bounds", "climatology", "grid_mapping"):
            names.update(
                str(variable.attrs.get(key, variable.encoding.get(key, ""))).replace(":", " ").split()
            )
        stem, _, suffix = str(name).rpartition("_")
        if "grid_mapping_name" in variable.attrs or (stem in dataset.coords and suffix in ("bnds", "bounds")):
            names.add(name)
    return names


def sort_variables(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> tuple[list[Hashable], list[Hashable]]:
    """The data variables to reduce, and those to pass on unchanged because they lie along none of `dims`.

    The rest are left out: text, and the bounds of a reduced coordinate.
    """
    auxiliary = auxiliaries(dataset)
    along = [
        name for name, array in dataset.data_vars.items() if set(array.dims) & set(dims) or not array.dims
    ]
    data = [name for name in along if name not in auxiliary]
    reduced = [name for name in data if dataset[name].dtype.kind not in "OSTU"]
    for name in reduced or data:
        check_dtype(dataset[name].dtype, name)
    if not reduced:
        raise InputError(
            f"No data variable lies along {list(dims)}. The Dataset has: {list(dataset.data_vars)}."
        )
    passed = [name for name, array in dataset.data_vars.items() if not set(array.dims) & set(dims)]
    return reduced, [name for name in passed if name not in reduced]
