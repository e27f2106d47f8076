"""CasADi functions evaluated on NumPy batches, without CasADi's slow array conversions."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array

#: Threads may evaluate CasADi functions side by side, but not build them, nor run Ipopt.
BUILDING = threading.RLock()
QUIET_NLPSOL = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
#: CasADi catches Ctrl-C inside Ipopt, and reports it only as one of these.
INTERRUPTED = ("User_Requested_Stop", "NonIpopt_Exception_Thrown")


def column(entries: Sequence[Any]) -> Any:
    """A dense symbolic column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))


def by_rows(matrix: Any) -> Any:
    """A matrix as a column whose values reshape to it in NumPy's order."""
    return ca.densify(ca.vec(matrix.T))


def depends(expression: Any, symbols: Any) -> Array:
    """For each symbol, whether `expression` holds it."""
    if not symbols.numel() or not expression.numel():
        return np.zeros(symbols.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def which_depend(expressions: Any, symbols: Any) -> Array:
    """For each of `expressions`, whether it holds any of the symbols."""
    if not symbols.numel() or not expressions.numel():
        return np.zeros(expressions.numel(), bool)
    return np.array(ca.which_depends(expressions, symbols, 1, True), dtype=bool)


def operations(expression: Any) -> tuple[Any, list[int]]:
    """A function that computes `expression`, and the operation of each of its instructions."""
    function = ca.Function("whole", [column(ca.symvar(expression))], [expression])
    return function, [function.instruction_id(k) for k in range(function.n_instructions())]


class Batched:
    """Maps arrays (n, size of input) to arrays (n, nonzeros of output)."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.function = ca.Function("batched", list(inputs), list(outputs))
        self._sizes = [self.function.nnz_out(i) for i in range(len(outputs))]
        # A long function is called in short runs: building a map takes time in proportion to both lengths.
        self._longest = int(np.clip(2**17 // (sum(self._sizes) + 1), 1, 1024))
        self._maps: dict[int, Any] = {}
        self._idle: dict[int, list[tuple[Any, Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_maps": {}, "_idle": {}}

    def _buffer(self, block: int) -> tuple[Any, Any]:
        """Work space for `block` evaluations that no other thread is using."""
        try:
            return self._idle.setdefault(block, []).pop()
        except IndexError:
            with BUILDING:
                if block not in self._maps:
                    self._maps[block] = self.function.map(block)
                return self._maps[block].buffer()

    def __call__(self, *arguments: Array) -> list[Array]:
        inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        count = len(inputs[0])
        outputs = [np.empty((count, size)) for size in self._sizes]
        done = 0
        while done < count:
            # Few sizes, so that few maps are built. A last block may overlap the one before it.
            left = min(count - done, self._longest)
            grain = 1 << max(left.bit_length() - 3, 0)
            block = min(-(-left // grain) * grain, count) if done else left // grain * grain
            done = min(done, count - block)
            buffer, run = self._buffer(block)
            for position, array in enumerate(inputs):
                if array.size:
                    buffer.set_arg(position, array[done : done + block].data)
            for position, array in enumerate(outputs):
                if array.size:
                    buffer.set_res(position, array[done : done + block].data)
            try:
                run()
            except RuntimeError as error:
                if "KeyboardInterrupt" in str(error):  # It came while a Python callback was running.
                    raise KeyboardInterrupt from None
                raise
            self._idle[block].append((buffer, run))
            done += block
        return outputs


def directional(expression: Any, symbols: Any, seeds: Any) -> Any:
    """∂expression/∂symbols · seeds."""
    if not min(expression.numel(), *seeds.shape):
        return ca.SX(expression.numel(), seeds.shape[1])
    # The Jacobian is sparse, so an infinite slope in a symbol whose seed is zero does no harm.
    return ca.mtimes(ca.jacobian(expression, symbols), seeds)


def beyond_error(expression: Any, symbols: Any, seeds: Any, error: float) -> Any:
    """Like `directional`, but zero where its terms cancel to within their relative `error`."""
    slopes = directional(expression, symbols, seeds)
    if not slopes.nnz():
        return slopes
    jacobian = ca.jacobian(expression, symbols)
    sizes = ca.mtimes(ca.fabs(jacobian), ca.fabs(seeds))
    for row in np.flatnonzero(np.bincount(np.array(jacobian.row(), dtype=int)) > 1).tolist():
        slopes[row, :] = slopes[row, :] * (1 - (ca.fabs(slopes[row, :]) < error * sizes[row, :]))
    return slopes


def without_repeats(expression: Any) -> Any:
    """With equal subexpressions shared.

    CasADi's `cse` tells symbols apart by name, so where a·(b/b) simplifies it may return a namesake of a.
    """
    symbols = column(ca.symvar(expression))
    distinct = ca.SX.sym("distinct", symbols.numel())
    return ca.substitute(ca.cse(ca.substitute(expression, symbols, distinct)), distinct, symbols)


def confuses_namesakes(expression: Any) -> bool:
    """Would `cse` alone get it wrong?"""
    return not same_operations(ca.cse(expression), without_repeats(expression))


def same_operations(first: Any, second: Any) -> bool:
    """Do the two compute alike, step by step, from the same symbols?"""
    symbols = column(ca.symvar(ca.vertcat(first, second)))
    return len({fingerprint(ca.Function("side", [symbols], [side])) for side in (first, second)}) == 1


def fingerprint(*functions: Any) -> bytes:
    """Equal only for functions with the same operations and constants."""
    return "".join(function.serialize() for function in functions).encode()
