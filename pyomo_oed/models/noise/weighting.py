"""A `Noise` as arrays over a model's outputs, which give the covariance of one row of readings."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ...arrays import Array, Ids, Mask, compress_rows
from ...components.units import is_quantity, magnitude
from ...errors import InputError, listing
from ...hints import Level
from ...tables.columns import RESERVED
from ...tables.families import families_of
from ..whitening import DenseWhitening, DiagonalWhitening, Whitening
from .drift import checked_correlation_times, drift_covariance, tied_error, tied_outputs
from .stated import Deviations, Noise, by_name, states_drift

#: The factors on the white noise and on the drift, by a sensor's name and by that of an output or its channel. The
#: sensor None is the model's own noise. One factor of a pair may be zero, if the other part of the noise is not.
NoiseFactors: TypeAlias = Mapping[tuple[str | None, str], tuple[float, float]]
#: A covariance is symmetric if its correlations differ from their transposes by no more than this.
_ASYMMETRY = 1e-9
#: It is positive definite if no eigenvalue of its correlation matrix is below this.
_LEAST_EIGENVALUE = 1e-12


class Weighting:
    """A `Noise` as arrays over a model's outputs, in their units.

    A row with the outputs y has errors of the covariance Σ = `covariance` + diag(`absolute`² + (`relative` · y)²) + D,
    where D is that of its drift. All weighting by Σ goes through `whitening`. The drift also links the rows of one run,
    which is not described here. An argument `outputs` has the shape (rows, outputs).
    """

    #: The factor on the stated noise, as a fit estimated it. It holds for the sensors' own noise too.
    scale = 1.0
    #: The factors that a fit estimated for named sensors, which wait here for those sensors.
    sensor_factors: NoiseFactors = {}
    #: The unit of the `moments` and the correlation times.
    time_unit: str | None = None

    def __init__(
        self,
        noise: Noise,
        outputs: Sequence[Sequence[str]],
        units: Sequence[str | None] | None = None,
        moments: Sequence[float | None] | None = None,
        channels: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        """Each of the `outputs` is a list: its name first, then the other names that it answers to.

        `moments` has each output's fixed time, if it has one. `channels` names the quantity that each output reads.
        """
        self._outputs = outputs
        self.names = [aliases[0] for aliases in outputs]
        taken = [name.casefold() for name in self.names if name.casefold() in RESERVED]
        if taken:
            raise InputError(f"An output cannot be called {taken[0]!r}, which is a column of every design. Rename it.")
        self.time_unit = time_unit
        self._set_channels(moments, channels)
        self.absolute = self._by_output(noise.absolute, units, "noise")
        self.relative = self._by_output(noise.relative, None, "noise")
        #: The standard deviation of each output's drift, and its correlation time: 0 and infinity where there is none.
        self.drift: Array = np.zeros(len(outputs))
        self.correlation_time: Array = np.full(len(outputs), np.inf)
        if states_drift(noise):
            self.drift = self._by_output(noise.drift, units, "drift")
        if noise.correlation_time is not None:
            self.correlation_time = self._correlation_times(noise.correlation_time)
        self.covariance = None if noise.covariance is None else self._checked_covariance(noise.covariance)
        self._require_noise()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open the pickles of earlier releases too, which knew no drift."""
        vars(self).update(state)
        if "drift" not in state:
            self._set_channels(None, None)
            self.drift = np.zeros(self.absolute.shape)
            self.correlation_time = np.full(self.absolute.shape, np.inf)

    def _set_channels(self, moments: Sequence[float | None] | None, channels: Sequence[str] | None) -> None:
        """Record when each output is read, and which quantity it is. By default, each is a quantity of its own."""
        name_of_each = self.names if channels is None else channels
        numbers = {name: number for number, name in enumerate(dict.fromkeys(name_of_each))}
        self.channel_names = list(numbers)
        #: The position of each output's channel among the `channel_names`.
        self.channels = np.array([numbers[name] for name in name_of_each], dtype=int)
        #: The fixed time of each output, or NaN.
        self.moments = np.full(len(self.names), np.nan) if moments is None else np.array(moments, dtype=float)

    def _stated_values(self, part: Deviations, kind: str, default: float) -> list[Level]:
        """Return what one part of the noise states for each output. Messages call that part the `kind`."""
        given = by_name(part)
        if given is None:
            return [part] * len(self._outputs)
        unknown = set(given) - {alias for aliases in self._outputs for alias in aliases}
        if unknown:
            raise InputError(
                f"The {kind} names {listing(sorted(unknown))}, but the outputs are {listing(self.names, 30)}."
            )
        return [next((given[alias] for alias in aliases if alias in given), default) for aliases in self._outputs]

    def _by_output(self, part: Deviations, units: Sequence[str | None] | None, kind: str) -> Array:
        """Return one part of the noise for each output, in its `units`. One that the part leaves out gets zero."""
        numbers = [
            magnitude(value, units[i] if units else None, f"The {kind} of {self.names[i]}", difference=True)
            for i, value in enumerate(self._stated_values(part, kind, 0.0))
        ]
        if min(numbers) < 0:
            raise InputError(f"The {kind} is a standard deviation and must be positive.")
        return np.array(numbers, dtype=float)

    def _correlation_times(self, stated: Deviations) -> Array:
        """Return the correlation time of each output's drift, in the `time_unit`."""
        values = self._stated_values(stated, "correlation time", np.inf)
        if self.time_unit is None and any(map(is_quantity, values)):
            raise InputError(
                "The correlation time has units, but the model does not say in which units it has the time. Give a "
                "plain number, in the units of the times in your tables."
            )
        times = [magnitude(value, self.time_unit, "The correlation time", difference=True) for value in values]
        drifting = {alias for aliases in compress(self._outputs, self.drift > 0) for alias in aliases}
        steady = [name for name in by_name(stated) or {} if name not in drifting]
        if steady:
            raise InputError(f"{listing(steady)} has a correlation time, but no drift. Add it to drift=.")
        return checked_correlation_times(np.array(times, dtype=float), self.drift, self.channels, self.channel_names)

    def _require_noise(self) -> None:
        """Raise an InputError if an output, or the difference of two, would be measured exactly."""
        has_noise = (self.absolute > 0) | (self.relative > 0) | (self.drift > 0)
        noiseless = list(compress(self.names, ~has_noise))
        if noiseless and self.covariance is None:
            raise InputError(
                f"The noise of {listing(noiseless)} is missing or zero. Give each output a positive standard deviation."
            )
        if self._drift_links_outputs:
            is_tied = tied_outputs(self.covariances(np.zeros((1, len(self.names)))))[0] & (self.relative == 0)
            if is_tied.sum() > 1:
                raise tied_error(self.names, is_tied)

    def _checked_covariance(self, covariance: pd.DataFrame | ArrayLike) -> Array:
        """Return the user's covariance in the order of the outputs. With the absolute part, it must be definite."""
        if isinstance(covariance, pd.DataFrame) and covariance.columns.dtype.kind not in "iu":
            rows = covariance.columns if covariance.index.dtype.kind in "iu" else covariance.index
            if not sorted(map(str, rows)) == sorted(map(str, covariance.columns)) == sorted(self.names):
                raise InputError(
                    f"The noise covariance is labelled {listing(covariance.columns)}, but its rows and columns "
                    f"must be the outputs {listing(self.names, 30)}."
                )
            covariance = covariance.set_axis(list(map(str, rows))).rename(columns=str).loc[self.names, self.names]
        matrix = np.array(covariance, dtype=float)
        if len(matrix) != len(self.names):
            raise InputError(
                f"The noise covariance has {len(matrix)} rows, but the outputs are {listing(self.names, 30)}."
            )
        total = matrix + np.diag(self.absolute**2)
        # An output may have no noise but its drift.
        total += np.diag(np.where(total.any(axis=1), 0.0, self.drift**2))
        scale = np.sqrt(np.abs(np.diag(total))) + 1e-150  # The addend keeps a zero variance from giving NaN.
        correlation = total / scale / scale[:, None]
        if (
            np.abs(correlation - correlation.T).max() > _ASYMMETRY
            or np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE
        ):
            raise InputError("The noise covariance must be symmetric and positive definite.")
        return matrix

    @property
    def purely_relative(self) -> bool:
        """Whether some output is measured to a fraction of its value, however small that is."""
        return self.covariance is None and bool(((self.absolute == 0) & (self.drift == 0)).any())

    @property
    def has_drift(self) -> bool:
        """Whether some output drifts, so that the rows of one run are not independent."""
        return bool(self.drift.any())

    @property
    def _drift_links_outputs(self) -> bool:
        """Whether the drift makes the outputs of one row correlated, as it does at several sample times."""
        if len(self.channel_names) == len(self.names):
            return False
        drifts = np.atleast_2d(self.drift).any(axis=0)
        return bool(np.bincount(self.channels[drifts]).max(initial=0) > 1)

    @property
    def differs_by_row(self) -> bool:
        """Whether the arrays have a first axis for the rows of one table."""
        return self.absolute.ndim > 1

    @property
    def blocks(self) -> list[int]:
        """How many of the whitened rows each sensor has. A model by itself has one sensor."""
        return [len(self.names)]

    def compress(self, rows: Array) -> Array:
        """Return whitened rows with the same information, of which no sensor has more than there are parameters."""
        size = rows.shape[2]
        if max(self.blocks) <= size:
            return rows
        parts = np.split(rows, np.cumsum(self.blocks)[:-1], axis=1)
        parts = [compress_rows(part) if part.shape[1] > size else part for part in parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def positions(self, names: Sequence[str], what: str) -> Ids:
        """Return the positions of the outputs that answer to these names. `what` names the caller in errors."""
        families = families_of(self.names)
        positions = set[int]()
        for name in names:
            family = families.get(name, ())
            matches = {i for i, aliases in enumerate(self._outputs) if name in aliases or aliases[0] in family}
            if not matches:
                raise InputError(f"{what} reads {name!r}, but the outputs are {listing(self.names, 30)}.")
            positions |= matches
        return np.array(sorted(positions))

    def for_outputs(self, ids: Ids) -> Weighting:
        """Return the marginal noise of the outputs at these positions."""
        twin = copy.copy(self)
        twin.absolute = self.absolute[ids]
        twin.relative = self.relative[ids]
        twin.covariance = None if self.covariance is None else self.covariance[np.ix_(ids, ids)]
        twin.drift = self.drift[ids]
        twin.correlation_time = self.correlation_time[ids]
        twin.moments = self.moments[ids]
        kept_channels, twin.channels = np.unique(self.channels[ids], return_inverse=True)
        twin.channel_names = [self.channel_names[channel] for channel in kept_channels]
        vars(twin).update(names=[self.names[i] for i in ids], _outputs=[self._outputs[i] for i in ids])
        return twin

    def with_noise(self, noise: Noise, units: Sequence[str | None]) -> Weighting:
        """Return another stated noise of the same outputs, under the same `scale` but without other factors."""
        channels = [self.channel_names[channel] for channel in self.channels]
        return Weighting(noise, self._outputs, units, list(self.moments), channels, self.time_unit).scaled(self.scale)

    def without_drift(self) -> Weighting:
        """Return the white part of the noise, which may be zero."""
        twin = copy.copy(self)
        twin.drift = np.zeros(self.absolute.shape)
        twin.correlation_time = np.full(self.absolute.shape, np.inf)
        return twin

    def by_row(self, parts: Sequence[tuple[Ids, Weighting]], part_ids: Ids) -> Weighting:
        """Return the noise of a table whose rows were read by different sensors. It does not serve `apply` or `vjp`.

        Each of the `parts` has the positions of a sensor's outputs and their noise, and `part_ids` has each row's
        sensor. An output that a row's sensor does not read gets a unit noise, which is never used.
        """
        shape = (len(parts), len(self.names))
        twin = copy.copy(self)
        absolute = np.ones(shape)
        relative = np.zeros(shape)
        drift = np.zeros(shape)
        correlation_time = np.full(shape, np.inf)
        covariance = np.zeros((*shape, shape[1]))
        for number, (ids, noise) in enumerate(parts):
            absolute[number, ids] = noise.absolute
            relative[number, ids] = noise.relative
            drift[number, ids] = noise.drift
            correlation_time[number, ids] = noise.correlation_time
            if noise.covariance is not None:
                covariance[number][np.ix_(ids, ids)] = noise.covariance
        twin.absolute = absolute[part_ids]
        twin.relative = relative[part_ids]
        twin.drift = drift[part_ids]
        twin.correlation_time = correlation_time[part_ids]
        twin.covariance = covariance[part_ids] if covariance.any() else None
        return twin

    @staticmethod
    def side_by_side(parts: Sequence[Weighting], rename: Callable[[int, str], str]) -> Weighting:
        """Return the noise of the outputs of independent `parts`. `rename` maps a part's number and name to a new one.

        It serves for weighting alone, since the parts may differ in their `scale`, `sensor_factors` and `time_unit`.
        """
        names = [[rename(number, name)] for number, part in enumerate(parts) for name in part.names]
        channels = [rename(number, part.channel_names[i]) for number, part in enumerate(parts) for i in part.channels]
        moments = np.concatenate([part.moments for part in parts]).tolist()
        joint = Weighting(Noise(1.0), names, None, moments, channels)
        joint.absolute = np.concatenate([part.absolute for part in parts])
        joint.relative = np.concatenate([part.relative for part in parts])
        joint.drift = np.concatenate([part.drift for part in parts])
        joint.correlation_time = np.concatenate([part.correlation_time for part in parts])
        if any(part.covariance is not None for part in parts):
            blocks = [np.zeros([len(part.names)] * 2) if part.covariance is None else part.covariance for part in parts]
            joint.covariance = block_diag(*blocks)
        return joint

    def by_block(self, blocks: Sequence[tuple[slice, slice, Weighting]]) -> Weighting:
        """Return the noise of a table in which each block of rows and outputs has a noise that may differ by row.

        The result is like that of `by_row`. The other cells get a unit noise, which is never used.
        """
        shape = (max(rows.stop for rows, _, _ in blocks), len(self.names))
        twin = copy.copy(self)
        twin.absolute = np.ones(shape)
        twin.relative = np.zeros(shape)
        twin.drift = np.zeros(shape)
        twin.correlation_time = np.full(shape, np.inf)
        is_correlated = any(noise.covariance is not None for _, _, noise in blocks)
        twin.covariance = np.zeros((*shape, shape[1])) if is_correlated else None
        for rows, outputs, noise in blocks:
            twin.absolute[rows, outputs] = noise.absolute
            twin.relative[rows, outputs] = noise.relative
            twin.drift[rows, outputs] = noise.drift
            twin.correlation_time[rows, outputs] = noise.correlation_time
            if twin.covariance is not None and noise.covariance is not None:
                twin.covariance[rows, outputs, outputs] = noise.covariance
        return twin

    def with_deviations(self, position: int, deviations: Array) -> Weighting:
        """Return the noise of a table in whose rows one output has this white noise, and its drift as before.

        The result is like that of `by_row`.
        """
        shape = len(deviations), len(self.names)
        twin = copy.copy(self)
        twin.absolute = np.broadcast_to(self.absolute, shape).copy()
        twin.relative = np.broadcast_to(self.relative, shape).copy()
        twin.drift = np.broadcast_to(self.drift, shape).copy()
        twin.correlation_time = np.broadcast_to(self.correlation_time, shape).copy()
        twin.absolute[:, position] = deviations
        twin.relative[:, position] = 0.0
        if self.covariance is not None:
            twin.covariance = self.covariance.copy()
            twin.covariance[..., position, position] = 0.0
        return twin

    def scaled(self, factor: float) -> Weighting:
        """Return the noise with all standard deviations multiplied by a factor."""
        twin = copy.copy(self)
        twin.scale = factor * self.scale
        twin.absolute = factor * self.absolute
        twin.relative = factor * self.relative
        twin.drift = factor * self.drift
        twin.covariance = None if self.covariance is None else factor**2 * self.covariance
        return twin

    def with_factors(self, factors: NoiseFactors) -> Weighting:
        """Return the model's noise under the factors of the sensor None. The others join the `sensor_factors`."""
        twin = self.under_factors_of(None, factors)
        products = dict(self.sensor_factors)
        for (sensor, output), (on_white, on_drift) in factors.items():
            if sensor is not None:
                white_so_far, drift_so_far = products.get((sensor, output), (1.0, 1.0))
                products[sensor, output] = (float(white_so_far * on_white), float(drift_so_far * on_drift))
        twin.sensor_factors = products
        return twin

    def factors_of(self, sensor: str | None, factors: NoiseFactors) -> tuple[Array, Array]:
        """Return one sensor's factors on each output's white noise and drift. Its own prevail over its channel's."""
        pairs = [
            factors.get((sensor, name), factors.get((sensor, self.channel_names[channel]), (1.0, 1.0)))
            for name, channel in zip(self.names, self.channels)
        ]
        on_white, on_drift = np.array(pairs, dtype=float).reshape(-1, 2).T
        return on_white, on_drift

    def under_factors_of(self, sensor: str | None, factors: NoiseFactors) -> Weighting:
        """Return the noise multiplied by the factors of one sensor."""
        on_white, on_drift = self.factors_of(sensor, factors)
        twin = copy.copy(self)
        twin.absolute = on_white * self.absolute
        twin.relative = on_white * self.relative
        twin.drift = on_drift * self.drift
        twin.covariance = None if self.covariance is None else np.outer(on_white, on_white) * self.covariance
        return twin

    def fingerprint(self) -> bytes:
        """Return the bytes by which a cache recognises this noise."""
        parts = [self.absolute, self.relative, np.zeros(0) if self.covariance is None else self.covariance]
        # The rest enters only where it applies, so that other noise keeps its caches.
        if self.has_drift:
            parts += [self.drift, self.correlation_time, self.moments, self.channels.astype(float)]
        factors = repr(sorted(self.sensor_factors.items())) if self.sensor_factors else ""
        return b"".join(part.tobytes() for part in parts) + factors.encode()

    def deviations(self, outputs: Array) -> Array:
        """Return the standard deviation of each of the `outputs`."""
        correlated_variances = 0.0 if self.covariance is None else np.diagonal(self.covariance, 0, -2, -1)
        return np.hypot(np.sqrt(self.absolute**2 + correlated_variances + self.drift**2), self.relative * outputs)

    def covariances(self, outputs: Array) -> Array:
        """Return Σ for each row."""
        variances = self._independent_absolute() ** 2 + (self.relative * outputs) ** 2
        independent = variances[:, :, None] * np.eye(len(self.names))
        correlated = self._correlated_part()
        return independent if correlated is None else independent + correlated

    def draw_errors(self, outputs: Array, random: np.random.Generator) -> Array:
        """Return random errors of measuring these `outputs`, of which each row is a run of its own."""
        normal = random.standard_normal(outputs.shape)
        if self._correlated_part() is None:
            return self.deviations(outputs) * normal
        covariances = self.covariances(outputs)
        # A unit variance stands in for a zero, which has no Cholesky factor.
        is_exact = np.diagonal(covariances, 0, -2, -1) == 0
        factors = np.linalg.cholesky(covariances + is_exact[:, :, None] * np.eye(len(self.names)))
        return np.where(is_exact, 0.0, np.einsum("nij,nj->ni", factors, normal))

    def whitening(self, outputs: Array, measured: Mask | None = None) -> Whitening:
        """Return the operator that whitens the errors of rows that have these `outputs`.

        Only the `measured` outputs count, and none without noise, which the caller must look for. Without that mask,
        the operator may hold one matrix for all rows.
        """
        correlated = self._correlated_part()
        deviations = self._independent_deviations(outputs)
        if correlated is None:
            is_used = deviations != 0
            if measured is not None:
                is_used = is_used & measured
            return DiagonalWhitening(np.where(is_used, deviations, np.inf))
        covariances = correlated + deviations[:, :, None] ** 2 * np.eye(len(self.names))
        has_noise = np.diagonal(covariances, 0, -2, -1) != 0
        if not has_noise.all():
            measured = np.broadcast_to(has_noise, outputs.shape) & (True if measured is None else measured)
        if self._drift_links_outputs:
            counted = covariances if measured is None else covariances * (measured[:, :, None] & measured[:, None, :])
            is_tied = np.asarray(tied_outputs(counted).any(axis=0))
            if is_tied.any():
                raise tied_error(self.names, is_tied)
        if measured is None:
            return DenseWhitening.of_covariances(covariances)
        if len(covariances) == 1 and measured.all():
            return DenseWhitening.of_covariances(covariances).shared_by(len(outputs))
        return DenseWhitening.of_covariances(covariances, measured)

    def _correlated_part(self) -> Array | None:
        """Return the `covariance`, with that of a drift that links the outputs. It is None if Σ is diagonal."""
        if not self._drift_links_outputs:
            return self.covariance
        of_drift = drift_covariance(self.drift, self.correlation_time, self.channels, self.moments)
        return of_drift if self.covariance is None else of_drift + self.covariance

    def _independent_absolute(self) -> Array:
        """Return the `absolute` part, with a drift that links no outputs."""
        if self.has_drift and not self._drift_links_outputs:
            return np.hypot(self.absolute, self.drift)
        return self.absolute

    def _independent_deviations(self, outputs: Array) -> Array:
        """Return the standard deviations apart from the correlated part, in a single row if all rows have the same."""
        if self.relative.any():
            return np.hypot(self._independent_absolute(), self.relative * outputs)
        return np.atleast_2d(self._independent_absolute())

    def _whitening_of_candidates(self, outputs: Array) -> tuple[Whitening, Mask]:
        """Return the whitening of rows that are yet to be run, and the outputs that it omits for want of noise."""
        if self._drift_links_outputs and not self.absolute.all():
            noiseless = (self.deviations(outputs) == 0) | tied_outputs(self.covariances(outputs))
            return self.whitening(outputs, ~noiseless), noiseless
        if not self.purely_relative:
            return self.whitening(outputs), np.zeros(outputs.shape, bool)
        return self.whitening(outputs), np.broadcast_to(self._independent_deviations(outputs) == 0, outputs.shape)

    def apply(self, outputs: Array, jacobians: Array) -> tuple[Array, Mask]:
        """Return the whitened Jacobians F, with FᵀF = JᵀΣ⁻¹J, and which of the finite `outputs` have no noise."""
        whitening, noiseless = self._whitening_of_candidates(outputs)
        return whitening.apply(jacobians), noiseless

    def vjp(self, outputs: Array, jacobians: Array, of_rows: Array) -> tuple[Array, Array]:
        """Return the gradients of a function of FᵀF in the outputs and in the Jacobians, from its gradient in F."""
        whitening, _ = self._whitening_of_candidates(outputs)
        of_jacobians = whitening.apply_transposed(of_rows)
        # The outputs enter through the variances alone, of which the relative part is (relative · output)².
        of_outputs = -np.sum(of_jacobians * whitening.solve(jacobians), axis=2) * self.relative**2 * outputs
        return of_outputs, of_jacobians
