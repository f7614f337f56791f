"""Short LLVM code for what kernels mostly consist of: indexing, counting loops and arithmetic.

Numba copies an array's whole descriptor through the stack at each subscript, and leaves it to LLVM
to undo that. Writing such code in Python, parsing it and cleaning it up is most of a compilation.
Here values stay in registers from the start. The meaning is Numba's, and whatever is not
recognised is left to Numba.
"""

import functools
import operator
from collections import Counter
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.lowering import Lower

_INTP = cgutils.intp_t
# The fields of Numba's array descriptor.
_MEMINFO, _PARENT, _NITEMS, _ITEMSIZE, _DATA, _SHAPE, _STRIDES = range(7)
_PLAIN_OPERATORS = {
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod),
    *(operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne),
    *(operator.and_, operator.or_, operator.lshift, operator.rshift, operator.iadd),
}


def _pack(builder: Any, kind: Any, fields: list) -> Any:
    """Make a struct or an array of these fields."""
    whole = kind(llvm.Undefined)
    for place, part in enumerate(fields):
        whole = builder.insert_value(whole, part, place)
    return whole


def _field(builder: Any, whole: Any, *path: int) -> Any:
    """Read a field. One that `_pack` has put there needs no instruction."""
    while path and isinstance(whole, llvm.InsertValue) and len(whole.indices) == 1:
        if whole.indices[0] == path[0]:
            whole, path = whole.value, path[1:]
        else:
            whole = whole.aggregate
    return builder.extract_value(whole, list(path)) if path else whole


class TerseLower(Lower):
    """Numba's translation of a typed function to LLVM, with shortcuts."""

    def init(self) -> None:
        super().init()
        self._in_registers = self._variables_for_registers()
        self._registers: dict[str, Any] = {}

    # Variables.

    def _variables_for_registers(self) -> set[str]:
        """Those that are assigned once, before every use on every path."""
        dominators = compute_cfg_from_blocks(self.func_ir.blocks).dominators()
        assignments: Counter[str] = Counter()
        home: dict[str, int] = {}
        unsafe: set[str] = set()
        for label, block in self.blocks.items():
            for statement in block.body:
                used = [variable.name for variable in statement.list_vars()]
                if isinstance(statement, ir.Assign):
                    used.remove(statement.target.name)
                unsafe.update(name for name in used if home.get(name) not in dominators[label])
                if isinstance(statement, ir.Assign):
                    assignments[statement.target.name] += 1
                    home[statement.target.name] = label
        return {name for name, count in assignments.items() if count == 1} - unsafe

    def _is_counted(self, name: str) -> bool:
        model = self.context.data_model_manager[self.typeof(name)]
        return self.context.enable_nrt and model.contains_nrt_meminfo()

    def _needs_slot(self, name: str) -> bool:
        # A path may delete a variable twice. Only a slot, cleared the first time, makes that safe.
        return name not in self._in_registers or self._is_counted(name)

    def _alloca_var(self, name: str, fetype: Any) -> None:
        if self._needs_slot(name):
            super()._alloca_var(name, fetype)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if self._needs_slot(name):
            super().storevar(value, name, argidx)
        if name in self._in_registers:
            self._registers[name] = value

    def loadvar(self, name: str) -> Any:
        return self._registers[name] if name in self._registers else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if self._is_counted(name):
            super().delvar(name)

    # Statements and expressions.

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.SetItem | ir.StaticSetItem):
            index = inst.index if isinstance(inst, ir.SetItem) else inst.index_var
            kind = self.typeof(inst.target.name)
            if self._count_subscripts(inst.target, index) == getattr(kind, "ndim", None) != 0:
                value = self._cast_var(inst.value, self.fndesc.calltypes[inst].args[2])
                value = self._cast(value, self.fndesc.calltypes[inst].args[2], kind.dtype)
                address = self._address(inst.target, index)
                self.context.pack_value(self.builder, kind.dtype, value, address)
                return
        super().lower_inst(inst)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """Try the method `_terse_<kind of expression>`, which returns None to decline."""
        shortcut = getattr(self, f"_terse_{expr.op}", None)
        found = shortcut(resty, expr) if shortcut else None
        return super().lower_expr(resty, expr) if found is None else found

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        is_square = op is operator.pow and self.typeof(expr.rhs.name) == types.literal(2)
        if is_square and self.typeof(expr.lhs.name) == types.float64:
            base = self.loadvar(expr.lhs.name)
            return self._cast(self.builder.fmul(base, base), types.float64, resty)
        if op not in _PLAIN_OPERATORS:
            return super().lower_binop(resty, expr, op)
        function = self.context.typing_context.resolve_value_type(op)
        # Numba would first look for code that is special to constant operands, in three ways.
        operands = tuple(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        if signature.args not in function._impl_keys:  # it was typed as the in-place operator
            signature = function.get_call_type(self.context.typing_context, signature.args, {})
        result = self.context.get_function(function, signature)(self.builder, operands)
        return self._cast(result, self.fndesc.calltypes[expr].return_type, resty)

    def _cast(self, value: Any, source: Any, target: Any) -> Any:
        return self.context.cast(self.builder, value, source, target)

    def _terse_call(self, resty: Any, expr: Any) -> Any:
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        if expr.vararg or not expr.args:
            return None
        if function is len and isinstance(self.typeof(expr.args[0].name), types.Array):
            length = _field(self.builder, self.loadvar(expr.args[0].name), _SHAPE, 0)
            return self._cast(length, types.intp, resty)
        if function is range and resty == types.range_state64_type and len(expr.args) < 3:
            ends = [_INTP(0), *(self._cast_var(end, types.int64) for end in expr.args)][-2:]
            return _pack(self.builder, self.context.get_value_type(resty), [*ends, _INTP(1)])
        return None

    def _terse_getattr(self, resty: Any, expr: Any) -> Any:
        if expr.attr == "shape" and isinstance(self.typeof(expr.value.name), types.Array):
            return _field(self.builder, self.loadvar(expr.value.name), _SHAPE)
        return None

    # Loops over a range. The iterator is Numba's: (next value's slot, stop, step, count's slot).

    def _terse_getiter(self, resty: Any, expr: Any) -> Any:
        if self.typeof(expr.value.name) != types.range_state64_type:
            return None
        builder, state = self.builder, self.loadvar(expr.value.name)
        start, stop, step = (_field(builder, state, place) for place in range(3))
        if not (isinstance(step, llvm.Constant) and step.constant == 1):
            return None
        following, count = (cgutils.alloca_once(builder, _INTP) for _ in range(2))
        builder.store(start, following)
        builder.store(builder.sub(stop, start), count)
        return _pack(builder, self.context.get_value_type(resty), [following, stop, step, count])

    def _terse_iternext(self, resty: Any, expr: Any) -> Any:
        if self.typeof(expr.value.name) != types.range_iter64_type:
            return None
        builder, iterator = self.builder, self.loadvar(expr.value.name)
        following, step, count = (_field(builder, iterator, place) for place in (0, 2, 3))
        value, left = builder.load(following), builder.load(count)
        builder.store(builder.add(value, step, flags=["nsw"]), following)
        builder.store(builder.sub(left, _INTP(1), flags=["nsw"]), count)
        is_valid = builder.icmp_signed(">", left, _INTP(0))
        return _pack(builder, self.context.get_value_type(resty), [value, is_valid])

    def _terse_pair_first(self, resty: Any, expr: Any) -> Any:
        if not resty == self.typeof(expr.value.name).first_type == types.int64:
            return None
        return _field(self.builder, self.loadvar(expr.value.name), 0)

    def _terse_pair_second(self, resty: Any, expr: Any) -> Any:
        return _field(self.builder, self.loadvar(expr.value.name), 1)

    # Contiguous arrays, subscripted with integers.

    def _count_subscripts(self, array: Any, index: Any) -> int:
        """The number of integers in a subscript; 0 if the subscript is left to Numba."""
        kind = self.typeof(array.name)
        if index is None or self.context.enable_boundscheck or type(kind) is not types.Array:
            return 0
        parts = self._parts(index)
        is_plain = kind.layout == "C" and kind.aligned
        return len(parts) if is_plain and all(isinstance(p, types.Integer) for p in parts) else 0

    def _parts(self, index: Any) -> list:
        kind = self.typeof(index.name)
        return list(getattr(kind, "types", [kind]))

    def _address(self, array: Any, index: Any) -> Any:
        builder, whole, given = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        is_tuple = isinstance(self.typeof(index.name), types.BaseTuple)
        ndim, offsets = self.typeof(array.name).ndim, []
        for axis, kind in enumerate(self._parts(index)):
            place = self._cast(
                _field(builder, given, axis) if is_tuple else given, kind, types.intp
            )
            if kind.signed and not (isinstance(place, llvm.Constant) and place.constant >= 0):
                wrapped = builder.add(place, _field(builder, whole, _SHAPE, axis))
                place = builder.select(builder.icmp_signed("<", place, _INTP(0)), wrapped, place)
            for later in range(axis + 1, ndim):
                place = builder.mul(place, _field(builder, whole, _SHAPE, later))
            offsets.append(place)
        return builder.gep(_field(builder, whole, _DATA), [functools.reduce(builder.add, offsets)])

    def _terse_static_getitem(self, resty: Any, expr: Any) -> Any:
        return self._subscript(resty, expr.value, expr.index_var)

    def _terse_getitem(self, resty: Any, expr: Any) -> Any:
        return self._subscript(resty, expr.value, expr.index)

    def _subscript(self, resty: Any, array: Any, index: Any) -> Any:
        if not (count := self._count_subscripts(array, index)):
            return None
        builder, kind, address = self.builder, self.typeof(array.name), self._address(array, index)
        if count == kind.ndim:
            entry = self.context.unpack_value(builder, kind.dtype, address)
            return self._cast(entry, kind.dtype, resty)
        whole, axes = self.loadvar(array.name), range(count, kind.ndim)
        shape = [_field(builder, whole, _SHAPE, axis) for axis in axes]
        strides = [_field(builder, whole, _STRIDES, axis) for axis in axes]
        size = shape[0]
        for length in shape[1:]:
            size = builder.mul(size, length, flags=["nsw"])
        meminfo, parent, itemsize = (
            _field(builder, whole, at) for at in (_MEMINFO, _PARENT, _ITEMSIZE)
        )
        vector = llvm.ArrayType(_INTP, len(axes))
        fields = [meminfo, parent, size, itemsize, address]
        fields += [_pack(builder, vector, shape), _pack(builder, vector, strides)]
        view_kind = kind.copy(ndim=len(axes))
        view = _pack(builder, self.context.get_value_type(view_kind), fields)
        self.incref(view_kind, view)
        return self._cast(view, view_kind, resty)
