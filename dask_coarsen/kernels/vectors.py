"""Three operations on `WIDTH` keys at once.

They are written as LLVM vectors, which LLVM lowers to whatever the processor has: one AVX-512
instruction, several NEON ones, or scalar code. None checks bounds.
"""

from typing import Any

from dask_coarsen.kernels.compiler import intrinsic

WIDTH = 16


def _load(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """The address of `array[index : index + WIDTH]`, and the vector that it holds."""
    from llvmlite import ir

    vector = ir.VectorType(context.get_data_type(array_type.dtype), WIDTH)
    data = context.make_array(array_type)(context, builder, array).data
    address = builder.bitcast(builder.gep(data, [index]), vector.as_pointer())
    return address, builder.load(address, align=1, typ=vector)


@intrinsic
def exchange(typing: Any, keys: Any, i: Any, j: Any) -> Any:
    """`exchange(keys, i, j)`: of the vectors at `i` and `j`, put each smaller key at `i`, each larger at `j`."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at_i, a = _load(context, builder, keys, args[0], args[1])
        at_j, b = _load(context, builder, keys, args[0], args[2])
        builder.store(builder.select(builder.icmp_signed("<", a, b), a, b), at_i, align=1)
        builder.store(builder.select(builder.icmp_signed(">", a, b), a, b), at_j, align=1)
        return context.get_dummy_value()

    return types.void(keys, types.intp, types.intp), emit


def _leading(comparison: str, keys: Any) -> Any:
    from llvmlite import ir
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, vector = _load(context, builder, keys, args[0], args[1])
        first = ir.Constant(ir.IntType(32), 0)
        key = builder.insert_element(ir.Constant(vector.type, None), args[2], first)
        key = builder.shuffle_vector(key, key, ir.Constant(ir.VectorType(first.type, WIDTH), None))
        bits = builder.bitcast(builder.icmp_signed(comparison, vector, key), ir.IntType(WIDTH))
        failures = builder.not_(builder.zext(bits, context.get_value_type(types.intp)))
        return builder.cttz(failures, ir.Constant(ir.IntType(1), 1))

    return types.intp(keys, types.intp, keys.dtype), emit


@intrinsic
def leading_below(typing: Any, keys: Any, i: Any, key: Any) -> Any:
    """`leading_below(keys, i, key)`: how many keys in a row, from `i` on and `WIDTH` at most, are `< key`."""
    return _leading("<", keys)


@intrinsic
def leading_up_to(typing: Any, keys: Any, i: Any, key: Any) -> Any:
    """As `leading_below`, for keys `<= key`."""
    return _leading("<=", keys)
