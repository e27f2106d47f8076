"""The summary of a fit: its table of estimates, a verdict, and notes on whatever the user should know."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..console import printable_units
from ..summary import Summary
from .data_notes import note_on_residuals, notes_on_data, notes_on_limits, notes_on_links, notes_on_noise
from .diagnosis import diagnose
from .error_notes import notes_on_bad_readings, notes_on_missing_runs, notes_on_sizes
from .inference import Inference
from .joint_measurements import JointMeasurements
from .parameter_notes import notes_on_bias, notes_on_parameters, notes_on_precision, notes_on_search
from .prior_notes import notes_on_prior
from .rig_notes import for_each_rig, notes_on_rigs
from .verdict import verdict
from .words import with_noun


def summary_of(inference: Inference, parameters: pd.DataFrame) -> Summary:
    """Return the summary of a fit whose table `Fit.parameters` is given."""
    data = inference.data
    units = inference.units
    labels = [f"{name} [{printable_units(units[name])}]" if name in units else name for name in parameters.index]
    table = parameters.rename(columns={"standard_error": "standard error", "lower": "95 % from", "upper": "to"})
    table = table.astype(object).where(np.isfinite(table), "-").reset_index(drop=True)
    table.insert(0, "parameter", labels)
    heading = f"Fit of {with_noun(len(parameters), 'parameter')} to {with_noun(data.count, 'measurement')}"
    if inference.errors.are_shared:
        heading += f" in {with_noun(data.grouping.run_count, 'run')}"
    if isinstance(data, JointMeasurements):
        heading += f" on {with_noun(len(data.parts), 'rig')}"
    notes = [
        *_notes_on_fit(inference),
        *notes_on_rigs(inference),
        *for_each_rig(notes_on_sizes, inference),
        *for_each_rig(notes_on_noise, inference),
        *for_each_rig(notes_on_links, inference),
        *notes_on_bad_readings(inference),
        *notes_on_parameters(inference),
        *notes_on_precision(inference),
        *notes_on_bias(inference),
        note_on_residuals(inference),
        *notes_on_search(inference),
        *notes_on_limits(inference),
        *for_each_rig(notes_on_data, inference),
    ]
    return Summary(heading, table, notes)


def _notes_on_fit(inference: Inference) -> list[str]:
    """Return the verdict, and the notes that qualify it."""
    shortfall = inference.estimate.shortfall
    if shortfall is not None:
        opening = f"Not converged, so do not rely on these estimates: {shortfall}."
        return [opening, *for_each_rig(partial(notes_on_missing_runs, diagnosis=None), inference)]
    diagnosis = diagnose(inference)
    return [
        verdict(inference, diagnosis),
        *for_each_rig(partial(notes_on_missing_runs, diagnosis=diagnosis), inference),
        *notes_on_prior(inference, diagnosis),
    ]
