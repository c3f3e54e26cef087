"""The compiled integrator and its adjoint as PyTensor Ops.

The Ops receive the address of the model's machine code as data. They are therefore the same for
every model, and PyTensor's cache of compiled Ops can never serve a stale one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from vaxplan.arrays import Array
from vaxplan.calibration.observation import FLOOR
from vaxplan.integrate import kernel, native
from vaxplan.integrate.integrator import KERNEL

# `layout`, from `Observation.pack`, is the kernel's frame, six numbers, and then `plus` and `minus`.
_FRAME = len(kernel.FRAME)
_FORWARD, _BACKWARD, _LAST, _STAGES, _OUTPUTS, _END, _PICKS = range(_FRAME, _FRAME + 7)
_VERSION = int(native.cache_key("op", __file__)[:12], 16)


def _call(address: Any, frame: Any, last: Any) -> None:
    KERNEL(int(address))(int(frame), int(last), 0, 1)


@intrinsic
def _call_address(typing_context: Any, address: Any, frame: Any, last: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [word] * 4).as_pointer())
        builder.call(function, [args[1], args[2], word(0), word(1)])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@overload(_call)
def _compiled_call(address, frame, last):  # type: ignore[no-untyped-def]
    # Numba requires this signature to match that of its implementation, annotations included.
    return lambda address, frame, last: _call_address(address, frame, last)


@register_jitable
def _run(layout: Array, function: int, work: Array, bars: Array) -> float:
    frame = np.empty(_FRAME, dtype=np.int64)
    for k in range(6, _FRAME):
        frame[k] = layout[k]
    for k, base in ((0, np.int64(work.ctypes.data)), (3, np.int64(bars.ctypes.data))):
        frame[k], frame[k + 1], frame[k + 2] = base, base + 8 * layout[_STAGES], base + 8 * layout[_OUTPUTS]
    _call(layout[function], np.int64(frame.ctypes.data), layout[_LAST])
    # Numba frees an array after its last use, and the kernel sees only addresses.
    return frame[0] + work[0] + bars[0]


def _forward(theta: Array, fixed: Array, layout: Array) -> tuple[Array, Array]:
    count, outputs = (len(layout) - _PICKS) // 2, layout[_OUTPUTS]
    work = np.empty(layout[_END] + 1)
    for k in range(layout[_STAGES]):
        work[k] = theta[k] if k < len(theta) else fixed[k]
    work[-1] = _run(layout, _FORWARD, work, work)
    signals = np.empty(count)
    for k in range(count):
        plus, minus = layout[_PICKS + k], layout[_PICKS + count + k]
        signal = fixed[layout[_STAGES] + k] * (
            work[outputs + plus] - (work[outputs + minus] if minus >= 0 else 0.0)
        )
        signals[k] = FLOOR if signal < FLOOR else signal
    return signals, work


def _backward(theta: Array, fixed: Array, layout: Array, signals: Array, work: Array, bar: Array) -> Array:
    count, outputs = len(signals), layout[_OUTPUTS]
    bars = np.empty(layout[_END] + 1)
    bars[: layout[_STAGES]] = 0.0
    bars[outputs:] = 0.0
    for k in range(count):
        seed = 0.0 if signals[k] == FLOOR else fixed[layout[_STAGES] + k] * bar[k]
        bars[outputs + layout[_PICKS + k]] += seed
        if layout[_PICKS + count + k] >= 0:
            bars[outputs + layout[_PICKS + count + k]] -= seed
    bars[-1] = _run(layout, _BACKWARD, work, bars)
    return bars[: len(theta)].copy()


class Signals(Op):
    """(theta, fixed, layout) to the signals of an `Observation`, and the stages that the adjoint needs."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dvector()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _forward(*inputs)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False], [False, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradient = SignalsAdjoint()(*inputs, *outputs, cotangents[0])
        return [gradient, DisconnectedType()(), DisconnectedType()()]

    L_op = pullback


class SignalsAdjoint(Op):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [inputs[0].type()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _backward(*inputs)


@register_funcify_default_op_cache_key(Signals)
def _compile_signals(op: Signals, **kwargs: Any) -> Any:
    return numba_njit(_forward), _VERSION


@register_funcify_default_op_cache_key(SignalsAdjoint)
def _compile_adjoint(op: SignalsAdjoint, **kwargs: Any) -> Any:
    return numba_njit(_backward), _VERSION
