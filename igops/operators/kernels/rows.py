"""Products of whole rows of C-ordered complex64 arrays, for kernels. Rows are counted over all leading axes.

Real and imaginary parts stay interleaved, which spares the shuffles that LLVM's own vectors would need.
Numba's cache does not notice an edit to this file. Delete the ``__pycache__`` folders after one.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from igops.operators.kernels.lanes import FUSE, shuffle

_WIDTHS = (16, 1)  # complex numbers in each pass: the bulk, then the rest


def _is_rows(*arrays: Any) -> bool:
    return all(isinstance(a, types.Array) and a.dtype == types.complex64 and a.layout == "C" for a in arrays)


def _swapped(builder: Any, vector: Any) -> Any:
    return shuffle(builder, vector, [k ^ 1 for k in range(vector.type.count)])


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return builder.fadd(total, builder.fmul(left, right, flags=FUSE), flags=FUSE)


def _passes(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[tuple[Any, Any, list[Any]]]:
    """Yield a vector type, a count and pointers, for the rows that the first four arguments name."""
    arrays = [context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2)]
    left = builder.extract_value(arrays[0].shape, signature.args[0].ndim - 1)
    rows = [context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 3)]
    starts = [builder.gep(array.data, [builder.mul(row, left)]) for array, row in zip(arrays, rows, strict=True)]
    for width in _WIDTHS:
        vector, count = ir.VectorType(ir.FloatType(), 2 * width), builder.udiv(left, left.type(width))
        yield vector, count, [builder.bitcast(start, vector.as_pointer()) for start in starts]
        done = builder.mul(count, left.type(width))
        starts, left = [builder.gep(start, [done]) for start in starts], builder.sub(left, done)


@intrinsic
def inner(typing: Any, left: Any, left_row: Any, right: Any, right_row: Any) -> Any:
    """Return Σ conj(left[left_row]) · right[right_row]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        totals = [ir.Constant(ir.VectorType(ir.FloatType(), 2), None)] * 2
        for vector, count, pointers in _passes(context, builder, signature, args):
            sums = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in totals]
            with cgutils.for_range(builder, count) as loop:
                a, b = (builder.load(builder.gep(pointer, [loop.index]), align=4) for pointer in pointers)
                for at, other in zip(sums, (b, _swapped(builder, b)), strict=True):
                    builder.store(_add_product(builder, builder.load(at), a, other), at)
            for part, at in enumerate(sums):
                value = builder.load(at)
                while (half := value.type.count // 2) > 1:
                    value = builder.fadd(*(shuffle(builder, value, list(range(k, k + half))) for k in (0, half)))
                totals[part] = builder.fadd(totals[part], value)
        real, imaginary = ([builder.extract_element(total, ir.IntType(32)(k)) for k in (0, 1)] for total in totals)
        return cgutils.make_anonymous_struct(builder, [builder.fadd(*real), builder.fsub(*imaginary)])

    return (types.complex64(left, left_row, right, right_row), generate) if _is_rows(left, right) else None


@intrinsic
def add_row(typing: Any, target: Any, target_row: Any, source: Any, source_row: Any, factor: Any) -> Any:
    """Add ``factor`` times source[source_row] to target[target_row]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        scalar = context.cast(builder, args[4], factor, types.complex64)
        real, imaginary = (builder.extract_value(scalar, part) for part in (0, 1))
        parts = ir.Constant(ir.VectorType(ir.FloatType(), 4), None)
        for place, part in enumerate((real, real, builder.fneg(imaginary), imaginary)):
            parts = builder.insert_element(parts, part, ir.IntType(32)(place))
        for vector, count, pointers in _passes(context, builder, signature, args):
            along, across = (shuffle(builder, parts, [k, k + 1] * (vector.count // 2)) for k in (0, 2))
            with cgutils.for_range(builder, count) as loop:
                at, read = (builder.gep(pointer, [loop.index]) for pointer in pointers)
                value = builder.load(read, align=4)
                total = _add_product(builder, builder.load(at, align=4), along, value)
                builder.store(_add_product(builder, total, across, _swapped(builder, value)), at, align=4)

    return (types.void(target, target_row, source, source_row, factor), generate) if _is_rows(target, source) else None
