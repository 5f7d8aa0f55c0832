"""Values of every supported dtype as integer keys in the same order, so that one set of kernels serves all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_coarsen.errors import InputError
from dask_coarsen.kernels.compiler import kernel

_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Encoding:
    """The keys of one dtype. A missing value gets the largest key, so it sorts last.

    >>> encoding = Encoding(np.dtype("float32"))
    >>> keys = encoding.encode(np.array([2.5, -np.inf, -0.0, 0.0], "float32"))
    >>> encoding.decode(np.sort(keys))
    array([-inf,  0. ,  0. ,  2.5], dtype=float32)
    """

    dtype: np.dtype

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", np.dtype(self.dtype).newbyteorder("="))

    @property
    def key_dtype(self) -> np.dtype:
        """32 bits where that leaves a key free for missing values, or else 64."""
        narrow = self.dtype.itemsize <= (4 if self.dtype.kind == "f" else 2)
        return np.dtype(np.int32 if narrow else np.int64)

    @property
    def carrier(self) -> np.dtype:
        """The dtype as wide as a key that holds every value exactly."""
        if self.dtype.kind == "f":
            return np.dtype(f"f{self.key_dtype.itemsize}")
        return self.dtype if self.dtype.itemsize == 8 else self.key_dtype

    def top(self, masked: bool) -> int:
        """The largest key of a valid value. Only unmasked 64-bit integers need every key."""
        full = self.dtype.kind in "iu" and self.dtype.itemsize == 8 and not masked
        return int(np.iinfo(self.key_dtype).max) - (not full)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The keys of `values`, as a new array."""
        return self.overwrite(np.array(values, dtype=self.carrier, order="C"))

    def overwrite(self, scratch: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """Turn a contiguous array of the `carrier` dtype into keys, in place."""
        keys = scratch.view(self.key_dtype)
        missing = np.iinfo(self.key_dtype).max
        if self.dtype.kind == "f":
            infinity = int(np.array(np.inf, self.carrier).view(self.key_dtype))
            _float_keys(keys.ravel("K"), keys.dtype.type(infinity), keys.dtype.type(missing))
        elif self.dtype.kind in "mM":
            keys -= 1  # NaT is the smallest integer, and wraps round to the largest.
        elif self.dtype == np.uint64:
            scratch ^= _SIGN
        if mask is not None:
            if self.dtype.kind in "iu" and np.any((keys == missing) & ~mask):
                raise InputError(
                    f"A masked {self.dtype} array holds {np.iinfo(self.dtype).max} unmasked, which cannot be "
                    "told from a missing value. Mask it, or convert the array to float64."
                )
            keys[mask] = missing
        return keys

    def decode(self, keys: np.ndarray) -> np.ndarray:
        """The values of `keys`, which must all be valid."""
        keys = np.asarray(keys, dtype=self.key_dtype)
        if self.dtype.kind == "f":
            bits = np.abs(keys) | (keys & np.iinfo(self.key_dtype).min)
            return bits.view(self.carrier).astype(self.dtype, copy=False)
        if self.dtype.kind in "mM":
            return (keys + 1).view(self.dtype)
        return keys.view(np.uint64) ^ _SIGN if self.dtype == np.uint64 else keys.astype(self.dtype)

    def floor(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For 1-D `limits` of any like dtype: the largest key at or below each, and whether there is one."""
        exists = np.ones(limits.shape, bool)
        if self.dtype.kind in "biu":
            span: Any = np.iinfo(np.uint8 if self.dtype.kind == "b" else self.dtype)
            numbers = limits.tolist()  # Python compares integers with floats exactly.
            exists = np.array([number >= span.min for number in numbers], bool)
            floors = [int(min(max(number, span.min), span.max) // 1) for number in numbers]
            return self.encode(np.array(floors, self.carrier)), exists
        with np.errstate(over="ignore"):
            nearest = limits.astype(self.dtype)
        if self.dtype.kind in "mM":
            finer = np.promote_types(self.dtype, limits.dtype) == self.dtype
            if finer and np.any(nearest.astype(limits.dtype) != limits):
                raise InputError(f"A limit lies outside the range of {self.dtype}. Use one within it.")
        return self.encode(nearest) - (nearest > limits), exists


@kernel
def _float_keys(bits: np.ndarray, infinity: Any, missing: Any) -> None:
    """A float's bits are a sign and a magnitude. Both zeros get key 0."""
    for i in range(len(bits)):
        magnitude = bits[i] & missing
        key = -magnitude if bits[i] < 0 else magnitude
        bits[i] = missing if magnitude > infinity else key
