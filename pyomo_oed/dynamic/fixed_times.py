"""The outputs and the limits that follow from a trajectory's samples at fixed times."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array, Ids, Mask
from ..equations.batched import BUILDING, Batched
from ..equations.symbolic import directional_beyond_error, entries_by_rows, fingerprint, sparse_symbols
from .integration.augmented import GLOBAL_ERROR
from .sensitivity_pattern import SensitivityPattern, unpacked


class FixedTimeValues(NamedTuple):
    """What follows from the samples at fixed times. Each array has a row for each lane."""

    outputs: Array
    #: (lanes, outputs, parameters)
    sensitivities: Array
    limit_values: Array
    limit_bounds: Array
    #: The size of the states in each limit, which is the scale of its error.
    limit_scales: Array


class _Derived(NamedTuple):
    """The function for one pattern of sensitivities."""

    #: Maps the samples, their sensitivities, the constants and the peaks to the parts of FixedTimeValues.
    function: Batched
    #: The sensitivities of the outputs that it gives.
    output_pattern: Mask
    #: The positions in a reading of the samples' sensitivities.
    columns: Ids
    #: The sample to which each of those belongs.
    samples: Ids


class FixedTimeFunction:
    """Evaluates them with or without sensitivities. Each kind is built when it is first needed."""

    def __init__(self, readout: ca.Function, sampled: Ids) -> None:
        """`readout` maps the samples, p and q to the outputs, and to the values and bounds of the limits.

        `sampled` has the position of each sample among the observed.
        """
        self._readout = readout
        self._sampled = sampled
        #: The functions so far, by the number of parameters in their pattern.
        self._derived: dict[int, _Derived] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_derived": {}}

    def fingerprint(self, pattern: SensitivityPattern) -> bytes:
        """Return the bytes by which caches know this function, which are those of its form with all sensitivities."""
        full = SensitivityPattern.full(len(pattern.statics), len(pattern.observed), pattern.parameter_count)
        with BUILDING:
            return fingerprint(self._derive(full).function.function)

    def __call__(self, readings: Array, slots: Ids, constants: Array, pattern: SensitivityPattern) -> FixedTimeValues:
        """Return the values for each lane. `slots` has the slot of each of its samples among its `readings`."""
        if pattern.parameter_count not in self._derived:
            with BUILDING:
                self._derived[pattern.parameter_count] = self._derive(pattern)
        derived = self._derived[pattern.parameter_count]
        lanes = np.arange(len(readings))[:, None]
        samples = readings[lanes, slots, self._sampled]
        of_samples = readings[lanes, slots[:, derived.samples], derived.columns]
        peaks = np.fmax.reduce(np.abs(readings[:, :, : len(pattern.observed)]), axis=1)[:, self._sampled]
        outputs, sensitivities, *limits = derived.function(samples, of_samples, constants, peaks)
        return FixedTimeValues(outputs, unpacked(sensitivities, derived.output_pattern), *limits)

    def _derive(self, pattern: SensitivityPattern) -> _Derived:
        samples, p, q = self._readout.sx_in()
        outputs, values, bounds = self._readout.call([samples, p, q])
        sample_pattern = pattern.observed[self._sampled]
        dsamples = sparse_symbols("s", sample_pattern)
        dq = sparse_symbols("s", pattern.statics)
        seeds = ca.SX(0, 0)
        if pattern.parameter_count:
            dp = ca.SX.eye(p.numel())[:, p.numel() - pattern.parameter_count :]
            seeds = ca.vertcat(dsamples, dp, dq)
        sensitivities = directional_beyond_error(outputs, ca.vertcat(samples, p, q), seeds, GLOBAL_ERROR)
        output_pattern = pattern.of_unknowns(outputs.numel())
        rows, columns = sensitivities.sparsity().get_triplet()
        output_pattern[rows, columns] = True

        peaks = ca.SX.sym("peaks", samples.numel())
        scales = ca.densify(ca.mtimes(ca.fabs(ca.jacobian(values - bounds, samples)), peaks))
        constants = ca.vertcat(p, q, entries_by_rows(dq, pattern.statics))
        function = Batched(
            [samples, entries_by_rows(dsamples, sample_pattern), constants, peaks],
            [outputs, entries_by_rows(sensitivities, output_pattern), values, bounds, scales],
        )

        # A reading holds the observed, and then their sensitivities.
        positions = len(pattern.observed) + np.cumsum(pattern.observed).reshape(pattern.observed.shape) - 1
        sample_of_entry, _ = np.nonzero(sample_pattern)
        return _Derived(function, output_pattern, positions[self._sampled][sample_pattern], sample_of_entry)
