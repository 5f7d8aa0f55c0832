"""Operations on several keys at once, for kernels to call.

They are written as LLVM vectors, which LLVM lowers to whatever the processor has: AVX2, NEON or scalar code.
A vector is `VECTOR_BYTES` of a flat array of keys. Nothing here checks bounds.
"""

from collections.abc import Callable
from typing import Any

from dask_coarsen.kernels.compiler import intrinsic

VECTOR_BYTES = 32
WINDOW = 16
"""The keys that `count_below` and `count_up_to` look at."""


class _Vectors:
    """Emits loads and stores of `slots` keys, at any index of one array."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any, slots: int = 0) -> None:
        from llvmlite import ir

        key = context.get_data_type(array_type.dtype)
        self.slots = slots or 8 * VECTOR_BYTES // key.width
        self._type, self._builder = ir.VectorType(key, self.slots), builder
        self._data = context.make_array(array_type)(context, builder, array).data

    def _address(self, index: Any, stride: Any, times: int) -> Any:
        builder = self._builder
        if times:
            index = builder.add(index, builder.mul(stride, stride.type(times)))
        return builder.bitcast(builder.gep(self._data, [index]), self._type.as_pointer())

    def load(self, index: Any, stride: Any = None, times: int = 0) -> Any:
        return self._builder.load(self._address(index, stride, times), align=1, typ=self._type)

    def store(self, vector: Any, index: Any, stride: Any = None, times: int = 0) -> None:
        self._builder.store(vector, self._address(index, stride, times), align=1)


def _shuffle(builder: Any, a: Any, b: Any, slots: list[int]) -> Any:
    from llvmlite import ir

    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(slots)), slots))


@intrinsic
def copy(typing: Any, source: Any, i: Any, target: Any, j: Any) -> Any:
    """`copy(source, i, target, j)`: copy the vector at `source[i]` to `target[j]`."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _Vectors(context, builder, source, args[0]).load(args[1])
        _Vectors(context, builder, target, args[2]).store(vector, args[3])

    return types.void(source, types.intp, target, types.intp), emit


@intrinsic
def transpose(typing: Any, source: Any, i: Any, target: Any, j: Any, stride: Any) -> Any:
    """`transpose(source, i, target, j, stride)`: take a square of consecutive vectors from `source[i]` on, and
    write its columns as vectors, `stride` apart from `target[j]` on."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        reader, writer = (
            _Vectors(context, builder, source, args[0]),
            _Vectors(context, builder, target, args[2]),
        )
        n = reader.slots
        rows = [reader.load(args[1], args[1].type(n), row) for row in range(n)]
        for bit in (1 << power for power in range(n.bit_length() - 1)):  # Swap this bit of row and column.
            for low in (row for row in range(n) if not row & bit):
                a, b = rows[low], rows[low | bit]
                rows[low] = _shuffle(builder, a, b, [n + s - bit if s & bit else s for s in range(n)])
                rows[low | bit] = _shuffle(builder, a, b, [n + s if s & bit else s + bit for s in range(n)])
        for number, row in enumerate(rows):
            writer.store(row, args[3], args[4], number)

    return types.void(source, types.intp, target, types.intp, types.intp), emit


def network(pairs: str) -> Callable[..., None]:
    """Make `run(keys, low, high, stride)`, which runs comparators on eight vectors while they are in registers.

    Vector `j` lies at `j * stride` past `low`, or from the fifth on past `high`. Each of the `pairs`, such as
    `"07"`, puts the smaller key of each slot in the first vector named, and the larger in the second.
    """

    def define(typing: Any, keys: Any, low: Any, high: Any, stride: Any) -> Any:
        from numba import types

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            memory = _Vectors(context, builder, keys, args[0])
            places = [(args[1 + j // 4], args[3], j) for j in range(8)]
            vectors = [memory.load(*place) for place in places]
            for i, j in (map(int, pair) for pair in pairs.split()):
                a, b = vectors[i], vectors[j]
                ordered = builder.icmp_signed("<", a, b)
                vectors[i], vectors[j] = builder.select(ordered, a, b), builder.select(ordered, b, a)
            for vector, place in zip(vectors, places, strict=True):
                memory.store(vector, *place)

        return types.void(keys, types.intp, types.intp, types.intp), emit

    return intrinsic(define)


def _counter(comparison: str) -> Callable[..., int]:
    def define(typing: Any, keys: Any, i: Any, key: Any) -> Any:
        from llvmlite import ir
        from numba import types

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            window = _Vectors(context, builder, keys, args[0], WINDOW).load(args[1])
            wanted = builder.insert_element(window.type(None), args[2], ir.IntType(32)(0))
            passed = builder.icmp_signed(comparison, window, _shuffle(builder, wanted, wanted, [0] * WINDOW))
            return builder.ctpop(builder.zext(builder.bitcast(passed, ir.IntType(WINDOW)), args[1].type))

        return types.intp(keys, types.intp, keys.dtype), emit

    return intrinsic(define)


count_below = _counter("<")
"""`count_below(keys, i, key)`: how many of the `WINDOW` keys from `i` on are `< key`."""

count_up_to = _counter("<=")
"""As `count_below`, for keys `<= key`."""
