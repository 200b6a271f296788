"""One SIMD register of complex numbers as a Numba value.

LLVM does not vectorise FFT butterflies by itself, because it cannot rule out overlap between their many
pointers. These intrinsics state the vectors outright, and LLVM maps them to whatever the processor has.
A buffer is a real array of shape (slot, 2 · lanes): each slot holds the real parts, then the imaginary ones.

Numba's cache does not notice an edit to this file. Delete ``__pycache__`` here after one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from igops.arrays import Array

REGISTER_BYTES = 64
LANES = REGISTER_BYTES // 4  # in single precision
FUSE = ("contract",)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return zeros whose slots do not straddle cache lines."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + REGISTER_BYTES, np.uint8)
    start = -raw.ctypes.data % REGISTER_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def in_registers(matrix: Array, real: np.dtype[Any]) -> Array:
    """Return ``matrix`` (row, column) as slots, (register, column, lanes), with its rows across the lanes."""
    lanes = REGISTER_BYTES // real.itemsize
    slots = aligned_zeros((-(-len(matrix) // lanes), matrix.shape[1], 2 * lanes), real)
    for register, block in enumerate(slots):
        part = matrix[register * lanes : (register + 1) * lanes].T
        block[:, : part.shape[1]], block[:, lanes : lanes + part.shape[1]] = part.real, part.imag
    return slots


class Lanes(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        self.count = REGISTER_BYTES * 8 // real.bitwidth
        self.vector = ir.VectorType(ir.FloatType() if real.bitwidth == 32 else ir.DoubleType(), self.count)
        super().__init__(name=f"Lanes({real})")

    def __reduce__(self) -> tuple[Any, ...]:
        return Lanes, (self.real,)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.LiteralStructType([lanes.vector, lanes.vector]))


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [real, imaginary])


def shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    """Return the LLVM vector of some entries of one vector, or of two in a row."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    value = context.cast(builder, value, kind, lanes.real)
    first = builder.insert_element(ir.Constant(lanes.vector, None), value, ir.IntType(32)(0))
    return shuffle(builder, first, [0] * lanes.count)


def _addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    vector = Lanes(signature.args[0].dtype).vector
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    slot = context.cast(builder, args[1], signature.args[1], types.intp)
    pairs = builder.bitcast(data, ir.ArrayType(vector, 2).as_pointer())
    return [builder.gep(pairs, [slot, ir.IntType(32)(part)]) for part in (0, 1)]


@intrinsic
def load(typing: Any, buffer: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _join(builder, *(builder.load(at, align=4) for at in _addresses(context, builder, signature, args)))

    return Lanes(buffer.dtype)(buffer, slot), generate


@intrinsic
def store(typing: Any, buffer: Any, slot: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for part, at in zip(_parts(builder, args[2]), _addresses(context, builder, signature, args), strict=True):
            builder.store(part, at, align=4)

    return types.void(buffer, slot, value), generate


@intrinsic
def store_columns(typing: Any, out: Any, row: Any, column: Any, values: Any) -> Any:
    """Write four single-precision registers to out[row : row + LANES, column : column + 4], which must exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array = context.make_array(out)(context, builder, args[0])
        first, start = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
        length, order = builder.extract_value(array.shape, 1), [k // 2 + k % 2 * LANES for k in range(2 * LANES)]
        whole = ir.VectorType(ir.DoubleType(), LANES)  # a complex number moves as one double
        parts = (_parts(builder, value) for value in cgutils.unpack_tuple(builder, args[3], 4))
        a, b, c, d = (builder.bitcast(shuffle(builder, real, order, imaginary), whole) for real, imaginary in parts)
        for lane in range(LANES):
            left, right = (shuffle(builder, one, [lane, LANES + lane], two) for one, two in ((a, b), (c, d)))
            line = shuffle(builder, left, [0, 1, 2, 3], right)
            at = builder.add(builder.mul(builder.add(first, first.type(lane)), length), start)
            builder.store(line, builder.bitcast(builder.gep(array.data, [at]), line.type.as_pointer()), align=4)

    return (types.void(out, row, column, values), generate) if out.layout == "C" else None


@intrinsic
def zero(typing: Any, buffer: Any) -> Any:
    """Return zeros in the precision of ``buffer``."""
    lanes = Lanes(buffer.dtype)
    return lanes(buffer), lambda context, builder, signature, args: context.get_constant_null(lanes)


@intrinsic
def conjugate(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, imaginary = _parts(builder, args[0])
        return _join(builder, real, builder.fneg(imaginary))

    return value(value), generate


@intrinsic
def rotate(typing: Any, value: Any) -> Any:
    """Return −j · value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, imaginary = _parts(builder, args[0])
        return _join(builder, imaginary, builder.fneg(real))

    return value(value), generate


def _product(builder: Any, left: Any, right: Any, start: Any = None) -> tuple[Any, Any]:
    (a, b), (c, d) = left, right
    real, imaginary = builder.fmul(a, c, flags=FUSE), builder.fmul(a, d, flags=FUSE)
    if start is not None:
        real, imaginary = (
            builder.fadd(start[0], real, flags=FUSE),
            builder.fadd(start[1], imaginary, flags=FUSE),
        )
    return (
        builder.fsub(real, builder.fmul(b, d, flags=FUSE), flags=FUSE),
        builder.fadd(imaginary, builder.fmul(b, c, flags=FUSE), flags=FUSE),
    )


def _scalar(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> list[Any]:
    return [_broadcast(context, builder, part, kind.underlying_float, lanes) for part in _parts(builder, value)]


@intrinsic
def add_product(typing: Any, total: Any, value: Any, factor: Any) -> Any:
    """Return total + value · factor for a complex scalar factor, as four fused multiply-adds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = _scalar(context, builder, args[2], factor, value)
        return _join(builder, *_product(builder, _parts(builder, args[1]), scalar, _parts(builder, args[0])))

    return value(total, value, factor), generate


@intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    """Return left · right, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _join(builder, *_product(builder, _parts(builder, args[0]), _parts(builder, args[1])))

    return left(left, right), generate


@intrinsic
def add_times(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """Return total + left · right, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, *factors = (_parts(builder, value) for value in args)
        return _join(builder, *_product(builder, factors[0], factors[1], start))

    return total(total, left, right), generate


@intrinsic
def by_parts(typing: Any, left: Any, right: Any) -> Any:
    """Return the real part of ``left`` times ``right``, and its imaginary part times ``right``, lane by lane."""
    pair = types.UniTuple(left, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors, values = (_parts(builder, value) for value in args)
        both = [_join(builder, *(builder.fmul(factor, part, flags=FUSE) for part in values)) for factor in factors]
        return context.make_tuple(builder, pair, both)

    return pair(left, right), generate


@intrinsic
def inverse_root(typing: Any, value: Any, least: Any) -> Any:
    """Return 1/√max(real part, ``least``), lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, floor = _parts(builder, args[0])[0], _broadcast(context, builder, args[1], least, value)
        name, kind = f"llvm.sqrt.v{value.count}f{value.real.bitwidth}", ir.FunctionType(value.vector, [value.vector])
        floored = builder.select(builder.fcmp_ordered(">", real, floor), real, floor)
        root = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [floored])
        return _join(builder, builder.fdiv(ir.Constant(value.vector, 1.0), root), ir.Constant(value.vector, None))

    return value(value, least), generate


@intrinsic
def dot(typing: Any, left: Any, right: Any) -> Any:
    """Return the sum over lanes of left · right, with no conjugate."""
    result = types.complex64 if left.real.bitwidth == 32 else types.complex128

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, imaginary = _product(builder, _parts(builder, args[0]), _parts(builder, args[1]))

        def halved(vector: Any) -> Any:
            half = vector.type.count // 2
            return builder.fadd(*(shuffle(builder, vector, list(range(at, at + half))) for at in (0, half)))

        while real.type.count * left.real.bitwidth > 256:
            real, imaginary = halved(real), halved(imaginary)
        # Interleaved within each 128 bits, the two parts share the remaining steps.
        count, width = real.type.count, 128 // left.real.bitwidth
        zipped = (
            [k + at + part for k in range(count) if k % width < width // 2 for part in (0, count)]
            for at in (0, width // 2)
        )
        both = builder.fadd(*(shuffle(builder, real, order, imaginary) for order in zipped))
        while both.type.count > 2:
            both = halved(both)
        return _join(builder, *(builder.extract_element(both, ir.IntType(32)(part)) for part in (0, 1)))

    return result(left, right), generate


def _define_sum(symbol: Callable[..., Any], instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, Lanes) and a == b else None)

    @lower_builtin(symbol, Lanes, Lanes)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(_parts(builder, args[0]), _parts(builder, args[1]), strict=True)
        return _join(builder, *(getattr(builder, instruction)(a, b, flags=FUSE) for a, b in pairs))


_define_sum(operator.add, "fadd")
_define_sum(operator.sub, "fsub")
type_callable(operator.mul)(
    lambda _: lambda a, b: a if isinstance(a, Lanes) and isinstance(b, types.Float | types.Complex) else None
)


@lower_builtin(operator.mul, Lanes, types.Float)
@lower_builtin(operator.mul, Lanes, types.Complex)
def _scale(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    lanes, kind = signature.args
    parts = _parts(builder, args[0])
    if isinstance(kind, types.Complex):
        return _join(builder, *_product(builder, parts, _scalar(context, builder, args[1], kind, lanes)))
    factor = _broadcast(context, builder, args[1], kind, lanes)
    return _join(builder, *(builder.fmul(part, factor, flags=FUSE) for part in parts))
