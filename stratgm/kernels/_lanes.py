"""A SIMD number type for Numba: one entry of each of WIDTH matrices, worked on at once.

Loops over small matrices are too short for a compiler to vectorise. A kernel written with
``Lanes`` reads as scalar code for one matrix, runs on a tile of WIDTH matrices, and serves real
and complex tiles alike. LLVM maps the vectors to whatever instructions the processor has.

A buffer of real lanes has shape (length, WIDTH); one of complex lanes (length, 2, WIDTH).
Nothing here checks bounds. The functions exist only inside kernels.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 4

# Callers omit an intrinsic's first argument, which Numba's own annotations do not express.
intrinsic: Any = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSABLE = ("contract",)
_ALIGNMENT = 64


def empty_lanes(length: int, is_complex: bool = False) -> NDArray[np.float64]:
    """Allocate a buffer in which no vector straddles two cache lines."""
    shape = (length, 2, WIDTH) if is_complex else (length, WIDTH)
    size = math.prod(shape)
    memory = np.empty(size + _ALIGNMENT // 8)
    start = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[start : start + size].reshape(shape)


class Lanes(types.Type):
    """WIDTH real numbers, complex numbers or truth values."""

    def __init__(self, kind: str, part: ir.Type, n_parts: int) -> None:
        self.storage = ir.ArrayType(part, n_parts)
        super().__init__(name=f"Lanes({kind})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.storage)


_REAL = Lanes("real", _VECTOR, 1)
_COMPLEX = Lanes("complex", _VECTOR, 2)
_MASK = Lanes("mask", ir.VectorType(ir.IntType(1), WIDTH), 1)


def _held_by(buffer: Any) -> Lanes:
    return _COMPLEX if buffer.ndim == 3 else _REAL


def _widest(*kinds: Any) -> Lanes:
    return _COMPLEX if _COMPLEX in kinds else _REAL


def _vector(builder: Any, scalars: list) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _split(context: Any, builder: Any, kind: Any, value: Any) -> list:
    """Return [real part] or [real part, imaginary part]; a scalar fills every lane."""
    if isinstance(kind, Lanes):
        return cgutils.unpack_tuple(builder, value, kind.storage.count)
    return [_vector(builder, [context.cast(builder, value, kind, types.float64)] * WIDTH)]


def _padded(parts: list, count: int) -> list:
    return (parts + [_VECTOR([0.0] * WIDTH)])[:count]


def _lowering(emit: Callable[..., list]) -> Callable[..., Any]:
    """Turn a function from lists of parts to a list of parts into a code generator."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        operands = [_split(context, builder, kind, value) for kind, value in pairs]
        return cgutils.pack_array(builder, emit(builder, *operands))

    return generate


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    name = f"llvm.{name}.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


# Operators. Lanes mix with scalars, and real lanes with complex ones.


def _partwise(instruction: str) -> Callable[..., list]:
    def emit(builder: Any, a: list, b: list) -> list:
        count = max(len(a), len(b))
        pairs = zip(_padded(a, count), _padded(b, count), strict=True)
        return [getattr(builder, instruction)(x, y, flags=_FUSABLE) for x, y in pairs]

    return emit


def _multiply(builder: Any, a: list, b: list) -> list:
    terms = [builder.fmul(x, y, flags=_FUSABLE) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [
        builder.fsub(terms[0], terms[3], flags=_FUSABLE),
        builder.fadd(terms[1], terms[2], flags=_FUSABLE),
    ]


def _divide(builder: Any, a: list, b: list) -> list:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


def _comparison(symbol: str) -> Callable[..., list]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, a[0], b[0])]


def _define(function: Any, emit: Callable[..., list], result: Lanes | None = None) -> None:
    def typer(a: Any, b: Any) -> Lanes | None:
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return result or _widest(a, b)
        return None

    type_callable(function)(lambda context: typer)
    for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *operands)(_lowering(emit))


_define(operator.add, _partwise("fadd"))
_define(operator.iadd, _partwise("fadd"))
_define(operator.sub, _partwise("fsub"))
_define(operator.mul, _multiply)
_define(operator.truediv, _divide)
_define(operator.lt, _comparison("<"), _MASK)
_define(operator.le, _comparison("<="), _MASK)
_define(operator.and_, lambda builder, a, b: [builder.and_(a[0], b[0])], _MASK)
_define(operator.or_, lambda builder, a, b: [builder.or_(a[0], b[0])], _MASK)


# Functions of each lane.


@intrinsic
def splat(typing: Any, scalar: Any) -> Any:
    """Fill every lane with one number."""
    return _REAL(scalar), _lowering(lambda builder, a: a)


@intrinsic
def real(typing: Any, a: Any) -> Any:
    return _REAL(a), _lowering(lambda builder, a: a[:1])


@intrinsic
def conj(typing: Any, a: Any) -> Any:
    return a(a), _lowering(lambda builder, a: a[:1] + [builder.fneg(part) for part in a[1:]])


@intrinsic
def abs2(typing: Any, a: Any) -> Any:
    """Return |a|^2."""

    def emit(builder: Any, a: list) -> list:
        square = builder.fmul(a[0], a[0], flags=_FUSABLE)
        return [_call(builder, "fmuladd", a[1], a[1], square) if len(a) == 2 else square]

    return _REAL(a), _lowering(emit)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _REAL(a), _lowering(lambda builder, a: [_call(builder, "sqrt", *a)])


@intrinsic
def copysign(typing: Any, a: Any, b: Any) -> Any:
    return _REAL(a, b), _lowering(lambda builder, a, b: [_call(builder, "copysign", *a, *b)])


@intrinsic
def add_inner(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a conj(b) by fused multiply-adds. All three are of one kind."""

    def emit(builder: Any, total: list, a: list, b: list) -> list:
        sums = [_call(builder, "fmuladd", x, b[0], t) for x, t in zip(a, total, strict=True)]
        if len(b) == 1:
            return sums
        return [
            _call(builder, "fmuladd", a[1], b[1], sums[0]),
            _call(builder, "fmuladd", builder.fneg(a[0]), b[1], sums[1]),
        ]

    return total(total, a, b), _lowering(emit)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, mask: list, a: list, b: list) -> list:
        count = max(len(a), len(b))
        pairs = zip(_padded(a, count), _padded(b, count), strict=True)
        return [builder.select(mask[0], x, y) for x, y in pairs]

    return _widest(a, b)(mask, a, b), _lowering(emit)


@intrinsic
def every(typing: Any, mask: Any) -> Any:
    """Tell whether the mask holds in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", bits, bits.type(2**WIDTH - 1))

    return types.boolean(mask), generate


# Memory.


def _addresses(context: Any, builder: Any, kind: Any, buffer: Any, index: Any) -> list:
    data = context.data_model_manager[kind].get(builder, buffer, "data")
    storage = _held_by(kind).storage
    entry = builder.gep(builder.bitcast(data, storage.as_pointer()), [index], inbounds=True)
    return [cgutils.gep_inbounds(builder, entry, 0, part) for part in range(storage.count)]


@intrinsic
def zero(typing: Any, buffer: Any) -> Any:
    """Return zero, real or complex as the buffer is."""
    return _held_by(buffer)(buffer), lambda *_: _held_by(buffer).storage(None)


@intrinsic
def load(typing: Any, buffer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, buffer, *values)
        return cgutils.pack_array(builder, [builder.load(at, align=8) for at in addresses])

    return _held_by(buffer)(buffer, types.intp), generate


@intrinsic
def store(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, buffer, *values[:2])
        parts = _padded(_split(context, builder, value, values[2]), len(addresses))
        for part, address in zip(parts, addresses, strict=True):
            builder.store(part, address, align=8)

    return types.void(buffer, types.intp, value), generate


_ROWS = types.UniTuple(types.intp, WIDTH)


@intrinsic
def tile_rows(typing: Any, members: Any, tile: Any) -> Any:
    """Return the tile's WIDTH members. The last member fills the spare lanes of the last tile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(members)(context, builder, values[0])
        integer = values[1].type
        first, last = builder.mul(values[1], integer(WIDTH)), builder.sub(array.nitems, integer(1))
        places = [builder.add(first, integer(lane)) for lane in range(WIDTH)]
        places = [builder.select(builder.icmp_signed("<", at, last), at, last) for at in places]
        rows = [builder.load(builder.gep(array.data, [at])) for at in places]
        return cgutils.pack_array(builder, rows)

    return _ROWS(members, types.intp), generate


def _cells(context: Any, builder: Any, kind: Any, values: Any, part: int) -> list:
    """Return the addresses of table[rows, column + part]."""
    table, rows, column = values[:3]
    model = context.data_model_manager[kind]
    width = builder.extract_value(model.get(builder, table, "shape"), 1)
    start = builder.gep(model.get(builder, table, "data"), [builder.add(column, column.type(part))])
    rows = cgutils.unpack_tuple(builder, rows, WIDTH)
    return [builder.gep(start, [builder.mul(row, width)]) for row in rows]


@intrinsic
def gather(typing: Any, table: Any, rows: Any, column: Any, like: Any) -> Any:
    """Read table[rows, column]; if ``like`` is complex, the next column is the imaginary part."""
    result = _widest(like)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            _vector(
                builder, [builder.load(at) for at in _cells(context, builder, table, values, k)]
            )
            for k in range(result.storage.count)
        ]
        return cgutils.pack_array(builder, parts)

    return result(table, _ROWS, types.intp, like), generate


@intrinsic
def scatter(typing: Any, table: Any, rows: Any, column: Any, value: Any) -> Any:
    """Write table[rows, column], and an imaginary part to the next column."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for k, part in enumerate(_split(context, builder, value, values[3])):
            for lane, address in enumerate(_cells(context, builder, table, values, k)):
                builder.store(builder.extract_element(part, ir.IntType(32)(lane)), address)

    return types.void(table, _ROWS, types.intp, value), generate
