"""Eight float64 values in one vector register, as a Numba type.

Numba vectorises simple loops by itself. It has no way to say "one problem in each lane", to
transpose in registers, or to store past the cache, so those few steps are written here in LLVM's
terms, which every processor supports. ``+``, ``-`` and ``*`` work on lanes, and mix with floats.
Offsets count entries from the start of a C-contiguous array, of any dimension, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hsops._native import _interpreted

WIDTH = _interpreted.WIDTH
_INT = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


class _Emitter:
    """The arguments of one call, and the instructions that act on them."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._context, self._kinds = context, signature.args
        self.builder, self.values = builder, values

    def lanes(self, k: int) -> Any:
        """Return argument ``k`` as lanes, repeating it if it is a number."""
        if self._kinds[k] == lanes:
            return self.values[k]
        number = self._context.cast(self.builder, self.values[k], self._kinds[k], types.float64)
        one = self.builder.insert_element(_DOUBLES(None), number, _INT(0))
        return self.shuffle(one, one, [0] * WIDTH)

    def shuffle(self, a: Any, b: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INT, WIDTH)(picks))

    def entries(self, k: int) -> Any:
        """Return the type of eight entries of the array that is argument ``k``."""
        return ir.VectorType(self._context.get_value_type(self._kinds[k].dtype), WIDTH)

    def pointer(self, k: int, offset: Any) -> tuple[Any, Any]:
        array = self._context.make_array(self._kinds[k])(
            self._context, self.builder, self.values[k]
        )
        kind = self.entries(k)
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), kind.as_pointer()), kind

    def load(self, k: int, offset: Any) -> Any:
        pointer, kind = self.pointer(k, offset)
        value = self.builder.load(pointer, align=1)
        return value if kind == _DOUBLES else self.builder.fpext(value, _DOUBLES)

    def store(self, k: int, offset: Any, value: Any, align: int = 1) -> Any:
        pointer, kind = self.pointer(k, offset)
        value = value if kind == _DOUBLES else self.builder.fptrunc(value, kind)
        return self.builder.store(value, pointer, align=align)

    def call(self, name: str, value: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v8f64")
        return self.builder.call(function, [value])


def _instruction(result: Any, arity: int) -> Callable[[Callable[[_Emitter], Any]], Any]:
    """Make a function for compiled code, of ``arity`` arguments, from what it emits."""

    def decorate(emit: Callable[[_Emitter], Any]) -> Any:
        if config.DISABLE_JIT:
            return getattr(_interpreted, emit.__name__)

        def typed(*kinds: Any) -> Any:
            return result(*kinds), lambda *call: emit(_Emitter(*call))

        # Numba reads the number of arguments from the signature.
        by_arity = {
            0: lambda _: typed(),
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            6: lambda _, a, b, c, d, e, f: typed(a, b, c, d, e, f),
        }
        return intrinsic(by_arity[arity])

    return decorate


@_instruction(lanes, 1)
def splat(code: _Emitter) -> Any:
    """``splat(x)``: the number ``x`` in every lane."""
    return code.lanes(0)


@_instruction(lanes, 2)
def load(code: _Emitter) -> Any:
    """``load(array, offset)``: eight entries of a float32 or float64 array."""
    return code.load(0, code.values[1])


@_instruction(types.void, 3)
def store(code: _Emitter) -> None:
    """``store(array, offset, x)``: write eight entries."""
    code.store(0, code.values[1], code.lanes(2))


@_instruction(types.void, 3)
def stream(code: _Emitter) -> None:
    """``stream(array, offset, x)``: write to an aligned place, past the cache."""
    written = code.store(0, code.values[1], code.lanes(2), align=32)
    written.set_metadata("nontemporal", code.builder.module.add_metadata([_INT(1)]))


@_instruction(types.void, 2)
def prefetch(code: _Emitter) -> None:
    """``prefetch(array, offset)``: start to load a line; harmless past the array's end."""
    address = code.builder.bitcast(code.pointer(0, code.values[1])[0], cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(code.builder.module, kind, "llvm.prefetch.p0")
    code.builder.call(function, [address, _INT(0), _INT(3), _INT(1)])


@_instruction(types.void, 0)
def fence(code: _Emitter) -> None:
    """``fence()``: make what was streamed visible to other threads."""
    code.builder.fence("seq_cst")


@_instruction(types.void, 6)
def transpose(code: _Emitter) -> None:
    """``transpose(source, offset, step, target, offset, step)``: copy an 8 x 8 block, turned."""

    def offsets(k: int) -> list[Any]:
        start, step = code.values[k : k + 2]
        return [code.builder.add(start, code.builder.mul(step, step.type(i))) for i in range(WIDTH)]

    rows = [code.load(0, offset) for offset in offsets(1)]
    for span in 1, 2, 4:  # Exchange the off-diagonal blocks of this size.
        low = [i if not i & span else WIDTH + i - span for i in range(WIDTH)]
        for i in (i for i in range(WIDTH) if not i & span):
            pair = rows[i], rows[i + span]
            rows[i] = code.shuffle(*pair, low)
            rows[i + span] = code.shuffle(*pair, [k + span for k in low])
    for offset, row in zip(offsets(4), rows, strict=True):
        code.store(3, offset, row)


@_instruction(lanes, 3)
def clip(code: _Emitter) -> Any:
    """``clip(x, lower, upper)``."""
    x, lower, upper = map(code.lanes, range(3))
    x = code.builder.select(code.builder.fcmp_ordered(">", x, lower), x, lower)
    return code.builder.select(code.builder.fcmp_ordered("<", x, upper), x, upper)


@_instruction(lanes, 1)
def rint(code: _Emitter) -> Any:
    """``rint(x)``: the nearest integers, with halves to even."""
    return code.call("rint", code.lanes(0))


@_instruction(lanes, 1)
def sqrt(code: _Emitter) -> Any:
    """``sqrt(x)``."""
    return code.call("sqrt", code.lanes(0))


@_instruction(lanes, 2)
def as_stored(code: _Emitter) -> Any:
    """``as_stored(array, x)``: ``x`` rounded to the precision of the array."""
    kind = code.entries(0)
    if kind == _DOUBLES:
        return code.lanes(1)
    return code.builder.fpext(code.builder.fptrunc(code.lanes(1), kind), _DOUBLES)


@_instruction(types.float64, 1)
def total(code: _Emitter) -> Any:
    """``total(x)``: the sum of the lanes."""
    x = code.lanes(0)
    for span in 4, 2, 1:
        x = code.builder.fadd(x, code.shuffle(x, x, [i ^ span for i in range(WIDTH)]))
    return code.builder.extract_element(x, _INT(0))


@_instruction(types.int64, 2)
def at_most(code: _Emitter) -> Any:
    """``at_most(a, b)``: a bit for each lane in which ``a <= b``."""
    flags = code.builder.fcmp_ordered("<=", code.lanes(0), code.lanes(1))
    return code.builder.zext(code.builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))


@_instruction(types.int64, 1)
def trailing_zeros(code: _Emitter) -> Any:
    """``trailing_zeros(bits)``: the first lane whose bit is set."""
    return code.builder.cttz(code.values[0], cgutils.false_bit)


def _arithmetic(name: str, *symbols: Any) -> None:
    def emit(*call: Any) -> Any:
        code = _Emitter(*call)
        return getattr(code.builder, name)(code.lanes(0), code.lanes(1))

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: lanes if lanes in (a, b) else None)
        for kinds in (_LanesType, _LanesType), (_LanesType, types.Float), (types.Float, _LanesType):
            lower_builtin(symbol, *kinds)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul)
