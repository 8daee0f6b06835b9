"""Stores that bypass the cache.

An ordinary store first reads the line that it overwrites, which adds half to the traffic of a pass
over a large array. Numba has no word for a non-temporal store, so these two are written in LLVM.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LINE = 64  # Bytes.


def _stream_line(_: Any, out: Any, T: Any, v: Any, e: Any, f: Any, u: Any, j: Any) -> Any:
    """Store ``T - v * e - f * u`` in the line of ``out`` that starts at ``j``, which is aligned."""
    lanes = 8 * LINE // out.dtype.bitwidth
    doubles, int32 = ir.VectorType(ir.DoubleType(), lanes), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def line(k: int) -> tuple[Any, Any]:
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            kind = ir.VectorType(context.get_value_type(signature.args[k].dtype), lanes)
            return builder.bitcast(builder.gep(data, [args[-1]]), kind.as_pointer()), kind

        def load(k: int) -> Any:
            pointer, kind = line(k)
            values = builder.load(pointer, align=1)
            return values if kind == doubles else builder.fpext(values, doubles)

        def minus_product(total: Any, scalar: int, vector: int) -> Any:
            one = builder.insert_element(doubles(None), args[scalar], int32(0))
            repeated = builder.shuffle_vector(one, one, ir.VectorType(int32, lanes)(None))
            product = builder.fmul(repeated, load(vector))
            return builder.fsub(total, product)

        result = minus_product(minus_product(load(1), 2, 3), 4, 5)
        pointer, kind = line(0)
        result = result if kind == doubles else builder.fptrunc(result, kind)
        store = builder.store(result, pointer, align=LINE)
        store.set_metadata("nontemporal", builder.module.add_metadata([int32(1)]))

    return types.void(out, T, v, e, f, u, j), generate


def _fence(_: Any) -> Any:
    """Make the streamed stores visible to other threads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), generate


stream_line = intrinsic(_stream_line)
fence = intrinsic(_fence)
