"""The solve as a function of PyTorch, with rules for its backward pass and for vmap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NoReturn, Protocol

import numpy as np
import torch

from hsops._arrays import Array
from hsops.balancing._gradients._call import FIGURES, Call, carriers
from hsops.balancing._solution import Solution
from hsops.containers._foreign import on_host

Tensors = tuple[torch.Tensor, ...]


class _Context(Protocol):
    call: Call | None
    saved_tensors: Tensors

    def save_for_backward(self, *tensors: torch.Tensor) -> None: ...
    def mark_non_differentiable(self, *tensors: torch.Tensor) -> None: ...


class _Batch(Protocol):
    batch_size: int


class _OnHost(torch.autograd.Function):  # type: ignore[misc]
    """``function`` of NumPy arrays. It is the solve of ``call``, or else a backward pass."""

    @staticmethod
    def forward(
        function: Callable[..., list[Array]], call: Call | None, *tensors: torch.Tensor
    ) -> Tensors:
        results = function(*(on_host(tensor, "T") for tensor in tensors))
        device = tensors[0].device
        return tuple(torch.from_numpy(np.require(a, requirements="W")).to(device) for a in results)

    @staticmethod
    def setup_context(ctx: _Context, inputs: Sequence[object], output: Tensors) -> None:
        ctx.call = call = inputs[1] if isinstance(inputs[1], Call) else None
        if call is not None:
            ctx.save_for_backward(*inputs[2:], *output)
            ctx.mark_non_differentiable(*output[1 : 1 + FIGURES])

    @staticmethod
    def backward(ctx: _Context, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        if (call := ctx.call) is None:
            raise NotImplementedError("nearest and rescale have first derivatives only.")
        call.request.require_gradients()
        found = _OnHost.apply(call.backward, None, *ctx.saved_tensors, *carriers(cotangents))
        pairs = zip(found, ctx.saved_tensors, strict=False)
        return None, None, *(g.to(a) if a.is_floating_point() else None for g, a in pairs)

    @staticmethod
    def jvp(*_: object) -> NoReturn:
        raise NotImplementedError("nearest and rescale have no forward mode. Use backward.")

    @staticmethod
    def vmap(
        batch: _Batch,
        dims: Sequence[int | None],
        function: object,
        call: object,
        *tensors: torch.Tensor,
    ) -> tuple[Tensors, int]:
        def solved(k: int) -> Tensors:
            pairs = zip(tensors, dims[2:], strict=True)
            own = (a if dim is None else a.select(dim, k) for a, dim in pairs)
            return tuple(_OnHost.apply(function, call, *own))

        return tuple(map(torch.stack, zip(*map(solved, range(batch.batch_size)), strict=True))), 0


def solve(call: Call) -> Solution:
    """Solve on the host."""
    apply = _OnHost.apply
    if torch.compiler.is_compiling():  # Or it would rewrite the NumPy of the solver.
        apply = torch.compiler.disable(apply)
    return call.solution(apply(call.forward, call, *call.arrays.values()))
