"""Branch-jump detection by test functions, where two branches nearly meet and a long step lands on the wrong one."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arrays import Array, Ids, Mask
from ..equations.batched import BUILDING
from .branch_signs import BranchTestFunctions
from .continuation import follow_keeping_signs
from .former_attributes import restore
from .linearisation import Roots
from .newton import Newton

#: Larger systems are not tested, which bounds the cost of building the test functions.
_MAX_SYSTEM_SIZE = 2000
#: Determinants are dense, and are taken of blocks up to this size.
_MAX_BLOCK_SIZE = 30
#: So many roots are sampled for each pattern of changed signs.
_SAMPLE_PER_PATTERN = 4
#: The sample has at most this many roots in all.
_MAX_SAMPLE = 32
#: The sample is kept so small that each of its paths may take this many Newton steps.
_NEWTON_STEPS_PER_PATH = 2500
#: An unknown is positive, and not a zero with its noise, from this multiple of its rounding error on.
_FIRMLY_POSITIVE = 100


class BranchJumpDetector:
    """Finds the roots whose signs differ from those of their source, and traces the branch to them again.

    Besides the `BranchTestFunctions`, it watches the positive unknowns that no bound keeps positive, since a
    determinant can change its sign twice. The `rates` of a discretised model change theirs all the time, and are not
    watched.
    """

    def __init__(self, newton: Newton, rates: Mask | None = None) -> None:
        self._newton = newton
        #: The unknowns whose signs may be watched.
        self._amounts = newton.nonlinear if rates is None else newton.nonlinear & ~rates
        self._test_functions: BranchTestFunctions | None = None
        #: Whether the system can have several branches, and is small enough to be tested.
        self.is_active = bool(newton.size <= _MAX_SYSTEM_SIZE and newton.nonlinear.any())

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_test_functions": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        restore(self, state, {"can_occur": "is_active", "_sides": "_test_functions"})

    def _get_test_functions(self) -> BranchTestFunctions:
        """Return the test functions, which are built on first use."""
        if self._test_functions is None:
            with BUILDING:
                function = self._newton.jacobian_function
                unknowns, constants = function.sx_in()
                residuals, jacobian = function(unknowns, constants)
                self._test_functions = BranchTestFunctions(unknowns, constants, residuals, _MAX_BLOCK_SIZE, jacobian)
        return self._test_functions

    def signs(self, z: Array, p: Array) -> Array:
        """Return the signs of the denominators, and then of the determinants."""
        return self._get_test_functions()(z, p, self._newton.accelerator.quickest)

    def denominator_signs(self, z: Array, p: Array) -> Array:
        """Return the signs of the denominators."""
        return self.signs(z, p)[:, : self._get_test_functions().poles.numel()]

    def changes_sign(self, before: Roots, after: Roots) -> Mask:
        """Return which steps from `before` to `after` change the sign of any test function."""
        return np.asarray((self.signs(*before) * self.signs(*after) < 0).any(axis=1))

    def _signs_with_unknowns(self, watched: Mask, z: Array, p: Array) -> Array:
        """Return the signs of the test functions, and then of the `watched` unknowns."""
        return np.hstack([self.signs(z, p), np.sign(z[:, watched])])

    def _unknowns_to_watch(self, sources: Roots, reached: Roots) -> Mask:
        """Return the firmly positive unknowns that no bound keeps so, if any unknown has turned negative."""
        newton = self._newton
        lower, _ = newton.stated_bounds(sources.p[:1])
        is_unbounded = self._amounts & (lower[0] < 0)
        columns = np.flatnonzero(is_unbounded & (sources.z > 0).any(axis=0))
        turned_negative = np.flatnonzero(((sources.z[:, columns] > 0) & (reached.z[:, columns] < 0)).any(axis=1))
        if not len(turned_negative):
            return np.zeros(newton.size, bool)
        z, p = _sources_of(sources, turned_negative[:_SAMPLE_PER_PATTERN])
        return np.asarray(is_unbounded & (z > _FIRMLY_POSITIVE * newton.rounding_error(z, p)).any(axis=0))

    def have_other_signs(self, sources: Roots, reached: Roots) -> Mask:
        """Return which of the `reached` roots `retrace` would suspect of a jump."""
        signs_at = partial(self._signs_with_unknowns, self._unknowns_to_watch(sources, reached))
        return np.asarray((signs_at(*reached) * signs_at(*sources) < 0).any(axis=1))

    def retrace(self, sources: Roots, reached: Roots, ends: Array, budget: float = np.inf) -> tuple[Array, Mask]:
        """Return roots for the constants `ends`, and which of them mend a jump.

        Paths from the `sources`, of which one may serve all, have `reached` some roots. Those whose signs have changed
        are followed again, keeping the signs. A new root mends a jump if it lies within the bounds, and has other signs
        than the old one. Such a path takes some hundred steps, so a sample goes first, and the rest only if that mends
        any. The sample may take `budget` Newton steps.
        """
        newton = self._newton
        is_mended = np.zeros(len(ends), bool)
        if not self.is_active or not len(ends):
            return reached.z, is_mended
        signs_at = partial(self._signs_with_unknowns, self._unknowns_to_watch(sources, reached))
        old_signs = signs_at(*reached)
        has_changed = old_signs * signs_at(*sources) < 0
        if not has_changed.any():
            return reached.z, is_mended
        z = reached.z.copy()

        def follow_again(ids: Ids, work_limit: float) -> None:
            paths = follow_keeping_signs(newton, *_sources_of(sources, ids), ends[ids], signs_at, work_limit)
            is_valid = paths.arrived & newton.is_within_bounds(paths.z, ends[ids])
            has_other_signs = (signs_at(paths.z, ends[ids]) * old_signs[ids] < 0).any(axis=1)
            z[ids] = paths.z
            is_mended[ids] = is_valid & has_other_signs

        sample_size = int(np.clip(budget / _NEWTON_STEPS_PER_PATH, 1, _MAX_SAMPLE))
        follow_again(_sample_of_each_pattern(has_changed)[:sample_size], newton.step_count + budget)
        if is_mended.any():
            follow_again(np.flatnonzero(has_changed.any(axis=1) & ~is_mended), np.inf)
        return z, is_mended


def _sources_of(sources: Roots, ids: Ids) -> Roots:
    """Return the sources of some paths. There is one for each path, or a single one for all."""
    return sources.rows(ids if len(sources.z) > 1 else np.zeros_like(ids))


def _sample_of_each_pattern(has_changed: Mask) -> Ids:
    """Return a few rows for each pattern of changed signs: the first of every pattern, then the second, and so on."""
    rows_by_pattern: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(has_changed.any(axis=1)).tolist():
        rows_by_pattern.setdefault(has_changed[row].tobytes(), []).append(row)
    groups = rows_by_pattern.values()
    return np.array([rows[rank] for rank in range(_SAMPLE_PER_PATTERN) for rows in groups if rank < len(rows)])
