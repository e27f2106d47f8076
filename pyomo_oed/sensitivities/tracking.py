"""The protocols for a model's derivatives in its inputs, as a local search over runs needs them.

A search needs the gradient of one number, the criterion, in many inputs. An adjoint gives that at a cost which does not
depend on how many there are.
"""

from __future__ import annotations

from typing import Protocol

from ..arrays import Array, Ids, Mask


class Tracked(Protocol):
    """A model's numbers at some runs, and products with their Jacobians in the inputs.

    Each array has a row for each run. The numbers go on beyond the limits, for as long as the equations do.
    """

    #: The outputs, which are NaN where there are none.
    outputs: Array
    #: The sensitivities to the parameters, with the shape (runs, outputs, parameters).
    jacobians: Array
    #: The slack of each limit, which is negative where that is broken.
    slack: Array
    #: False for a slack that says nothing at this run that another does not.
    telling: Mask

    def vjp(self, of_outputs: Array, of_jacobians: Array) -> Array:
        """Return the gradient (runs, inputs) of any function, from its gradients in the outputs and the Jacobians."""

    def jvp(self, outputs: Ids, limits: Ids) -> Array:
        """Return the Jacobian (runs, rows, inputs) of these outputs, and then of the slack of these limits."""


class Tracker(Protocol):
    """Solves the runs of one search, and remembers what makes the next nearby runs cheap."""

    #: With fewer inputs than this, a finite difference for each costs less.
    worth_from: int

    def size(self, measurement_count: int) -> int:
        """Return how many numbers it keeps of a run with so many times of measurement, by which to bound a batch."""

    def __call__(self, points: Array, theta: Array, anew: bool) -> Tracked:
        """Evaluate the runs. `anew` says that they need not lie near any earlier ones.

        `points` are as for a Solver, but one that ends in a time of measurement may end in several. The outputs then
        come in a block for each. `theta` is one vector, or has a row for each run.
        """
