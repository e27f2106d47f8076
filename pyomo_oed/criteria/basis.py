"""The whitened basis in which criteria are evaluated, and the test of which functions are estimable.

Information matrices of process models have condition numbers beyond 1e16. In the basis in which the candidates' mean
information is the identity, the condition number of a good design is small. The basis comes from the SVD of a root of
that information, with its columns scaled to unit length so that the parameters' units do not matter.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import EPSILON, Array
from ..errors import UnidentifiableError, listing

#: The least error that is assumed of a whitened row. With less, rounding would pass for information in a singular
#: design.
_LEAST_NOISE = 1e-11
#: The largest such error. With more, the small weights of a sound design would pass for none.
_MOST_NOISE = 1e-7
#: Smaller entries of the projector onto the null space are rounding errors of zero.
_PROJECTOR_ROUNDING = 1e3 * EPSILON


class Basis:
    """The change of basis that turns an information matrix into the identity, on its numerical range.

    A `Fit` holds one, so pickles name this class and its attributes.
    """

    def __init__(self, root: Array, accuracy: float) -> None:
        """The information is RᵀR for R = `root`. Singular values below `accuracy`, relatively, count as zero."""
        size = root.shape[1]
        norms = np.linalg.norm(root, axis=0)
        #: The length of each column of the root, or 1 for a parameter without any effect.
        self.scale = np.where(norms > 0, norms, 1.0)
        # With the padding, the SVD returns a full set of right vectors even for a root with few rows.
        padded = np.vstack([root / self.scale, np.zeros((size, size))])
        _, singular_values, vectors = np.linalg.svd(padded, full_matrices=False)
        kept = singular_values > accuracy * max(singular_values[0], 1.0)
        self.rank = int(kept.sum())
        inverse_norms = np.where(norms > 0, 1 / self.scale, 0.0)
        #: Raw rows times `forward` are whitened.
        self.forward = (vectors[kept].T / singular_values[kept]) * inverse_norms[:, None]
        #: Whitened rows times `backward` are raw.
        self.backward = vectors[kept] * singular_values[kept, None] * norms
        condition = singular_values[0] / singular_values[kept][-1] if self.rank else 1.0
        #: The relative rounding error of a whitened row.
        self.rounding = float(EPSILON * (condition + 32 * size))
        #: Below this, a part of a whitened row may be the sensitivities' own error.
        self.noise = float(np.clip(max(10 * self.rounding, accuracy), _LEAST_NOISE, _MOST_NOISE))
        #: Orthonormal rows: the changes of the scaled parameters that no output sees.
        self.null_space = vectors[~kept]
        #: A smaller relative component in the null space may be an error of that space.
        self._threshold = max(_MOST_NOISE, 100 * accuracy)

    def obstacles(self, targets: Array) -> Array:
        """Return, for each parameter and each column q of `targets`, whether it keeps qᵀθ from being estimated.

        The function qᵀθ is estimable if q has no component in the null space.
        """
        projector = self.null_space.T @ self.null_space
        is_involved = np.sqrt(np.diag(projector)) > self._threshold
        is_significant = is_involved & is_involved[:, None] & (np.abs(projector) > _PROJECTOR_ROUNDING)
        projector[~is_significant] = 0.0
        scaled = targets / self.scale[:, None]
        # The component is measured against the terms that should cancel, so that units do not matter.
        return np.abs(projector @ scaled) > self._threshold * (np.abs(projector) @ np.abs(scaled))

    def require(self, targets: Array, names: Sequence[str]) -> None:
        """Raise `UnidentifiableError`, with the causes, unless every column of `targets` can be estimated."""
        if not len(self.null_space):
            return
        culprits = [name for name, is_obstacle in zip(names, self.obstacles(targets)) if is_obstacle.any()]
        if not culprits:
            return
        without_effect = {name for name, row in zip(names, self.forward) if not row.any()}
        confounded = [name for name in culprits if name not in without_effect]
        causes = []
        if len(confounded) < len(culprits):
            causes.append(f"no output responds to {listing(name for name in culprits if name in without_effect)}")
        if confounded:
            causes.append(f"the effects of {listing(confounded)} on the outputs cannot be told apart")
        asks_for_each = targets.shape[1] == len(names) == np.count_nonzero(targets) and targets.any(axis=1).all()
        if asks_for_each:
            advice = "name the parameters that matter with of=[...]"
        else:
            asked = [name for name, row in zip(names, targets) if name in culprits and row.any()]
            causes.append(f"what was asked for depends on {listing(asked or culprits)}")
            advice = "choose another target"
        raise UnidentifiableError(
            f"No design on these candidates can estimate what the criterion asks for: {'; '.join(causes)}. "
            f"Hold such a parameter at a known value, measure another output, widen the design space, or {advice}.",
            culprits,
        )
