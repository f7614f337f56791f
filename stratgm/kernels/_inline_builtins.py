"""`min`, `max`, `np.empty` and `np.zeros` as a few instructions in the kernel that calls them.

Numba's own are written in Python, and each is compiled like a kernel for each type of argument.
Kernels keep the usual names, so that they also run as plain Python; a pass exchanges them.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.typing.npydecl import parse_dtype
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array


@register_pass(mutates_CFG=False, analysis_only=False)
class InlineBuiltins(FunctionPass):
    _name = "stratgm_inline_builtins"

    def __init__(self) -> None:  # abstract in the base class
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            for place, statement in reversed(list(enumerate(block.body))):
                call: Any = statement.value if isinstance(statement, ir.Assign) else None
                if getattr(call, "op", None) == "call" and (new := _replacement(function, call)):
                    call.func = block.scope.redefine("$inline", call.loc)
                    named = ir.Assign(ir.Global(new.__name__, new, call.loc), call.func, call.loc)
                    block.body.insert(place, named)
        function._definitions = build_definitions(function.blocks)
        return True


def _replacement(function: Any, call: Any) -> Any:
    callee = guard(get_definition, function, call.func)
    if call.vararg or call.kws:
        return None
    if isinstance(callee, ir.Global) and len(call.args) == 2:
        return _min if callee.value is min else _max if callee.value is max else None
    if isinstance(callee, ir.Expr) and callee.op == "getattr":
        owner = guard(get_definition, function, callee.value)
        if isinstance(owner, ir.Global) and owner.value is np:
            return {"empty": _empty, "zeros": _zeros}.get(callee.attr)
    return None


# These are only names, to which the types and the code below are attached.
def _min(a: Any, b: Any) -> Any: ...
def _max(a: Any, b: Any) -> Any: ...
def _empty(shape: Any, dtype: Any = None) -> Any: ...
def _zeros(shape: Any, dtype: Any = None) -> Any: ...


def _define_extreme(function: Any, beats: Any) -> None:
    """As in Python, the first argument wins a tie, and also where either is NaN."""

    @type_callable(function)
    def result(context: Any) -> Any:
        return lambda a, b: context.unify_types(types.unliteral(a), types.unliteral(b))

    @lower_builtin(function, types.Any, types.Any)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        a, b = (
            context.cast(builder, *pair, kind) for pair in zip(values, signature.args, strict=True)
        )
        compare = context.get_function(beats, types.boolean(kind, kind))
        return builder.select(compare(builder, (b, a)), b, a)


def _define_allocation(function: Any, is_zeroed: bool) -> None:
    @type_callable(function)
    def result(context: Any) -> Any:
        def typer(shape: Any, dtype: Any = None) -> Any:
            ndim = len(shape) if isinstance(shape, types.BaseTuple) else 1
            return types.Array(types.float64 if dtype is None else parse_dtype(dtype), ndim, "C")

        return typer

    @lower_builtin(function, types.Any)
    @lower_builtin(function, types.Any, types.Any)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, given = signature.return_type, signature.args[0]
        if isinstance(given, types.BaseTuple):
            lengths = list(
                zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
            )
        else:
            lengths = [(values[0], given)]
        shape = [context.cast(builder, *length, types.intp) for length in lengths]
        # The bytes in the whole array, in its slices along each axis, and so in one entry.
        sizes = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        invalid = cgutils.false_bit
        for length in reversed(shape):
            product = builder.smul_with_overflow(sizes[0], length)
            sizes.insert(0, builder.extract_value(product, 0))
            invalid = builder.or_(invalid, builder.extract_value(product, 1))
            invalid = builder.or_(invalid, cgutils.is_neg_int(builder, length))
        with builder.if_then(invalid, likely=False):
            context.call_conv.return_user_exc(builder, ValueError, ("negative or too large shape",))
        alignment = context.get_preferred_array_alignment(kind.dtype)
        meminfo = context.nrt.meminfo_alloc_aligned(builder, sizes[0], alignment)
        data = context.nrt.meminfo_data(builder, meminfo)
        if is_zeroed:
            cgutils.memset(builder, data, sizes[0], 0)
        array = context.make_array(kind)(context, builder)
        populate_array(
            array, builder.bitcast(data, array.data.type), shape, sizes[1:], sizes[-1], meminfo
        )
        return array._getvalue()


_define_extreme(_min, operator.lt)
_define_extreme(_max, operator.gt)
_define_allocation(_empty, is_zeroed=False)
_define_allocation(_zeros, is_zeroed=True)
