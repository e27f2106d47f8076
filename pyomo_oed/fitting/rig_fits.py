"""Which rig is to blame where a joint fit fails its tests.

One wrong model pulls the shared parameters away, and so spoils the residuals of the other rigs too. Each rig is
therefore fitted alone. If all then fit, it is the sharing that is wrong.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import OEDError, listing
from ..work import WorkBudget
from .bounds import Bounds
from .diagnosis.driver import DOUBTFUL, Diagnosis, diagnose
from .estimation import estimate
from .form import Form, form_of
from .inference import Inference
from .mixed_inference import MixedInference
from .rig_parts import parts_of
from .sources import Estimated
from .specification import specify
from .time_limit import TimeLimit
from .words import joined

#: The work that one rig's fit and its tests may take, which is some ten seconds' worth. Nobody has asked for them.
_WORK_OF_A_RIG = 1.5e7
#: Two rigs' values of a parameter are shown if they lie so many standard errors apart, as one pair in twenty does.
_APART = 2.0
_CURE = (
    "Check each rig's units and calibration, and whether its model leaves something out. A parameter that really "
    "differs needs a name of its own in each rig."
)


class RigFit(NamedTuple):
    """The fit of one rig's data alone, without the prior."""

    inference: Inference
    diagnosis: Diagnosis


def shows_misfit(diagnosis: Diagnosis) -> bool:
    """Say whether any test casts doubt on the model or on its noise."""
    return bool(diagnosis.p_value < DOUBTFUL or diagnosis.form_p_value < DOUBTFUL)


def fit_each_rig(inference: Inference) -> dict[str, RigFit | None]:
    """Return the fit of each rig that has data, or None where that finds no minimum within its budget."""
    fits: dict[str, RigFit | None] = {}
    for rig, part in (parts_of(inference) or {}).items():
        fits[rig] = None
        with WorkBudget(_WORK_OF_A_RIG), suppress(OEDError):
            alone = _fit_alone(inference, part)
            if alone.estimate.shortfall is None:
                fits[rig] = RigFit(alone, diagnose(alone))
    return fits


def misfitting_rigs(inference: Inference) -> list[str]:
    """Return the rigs that fail their tests even when each is fitted alone."""
    return [rig for rig, fit in fit_each_rig(inference).items() if fit is not None and shows_misfit(fit.diagnosis)]


def _fit_alone(whole: Inference, part: Inference) -> Inference:
    """Fit a rig with the options of the whole, starting from its estimates."""
    parameters = part.model.parameters
    positions = [whole.model.parameters.names.index(name) for name in parameters.names]
    model = part.model.at(replace(parameters, nominal=part.theta))
    bounds = Bounds(*np.array(whole.local.bounds)[:, positions])
    specification = specify(model, part.data, whole.estimated, None, whole.is_robust)
    best = estimate(model, part.data, bounds, 1, lambda _: None, TimeLimit(None), specification)
    if specification is None:
        return Inference(model, part.data, best, whole.estimated is Estimated.NOISE)
    return MixedInference(model, part.data, best, specification)


def describe_disagreement(inference: Inference, diagnosis: Diagnosis, alone: Mapping[str, RigFit | None]) -> list[str]:
    """Return what the rigs do not have in common: the factor on their noise, or the values of shared parameters."""
    fits = {rig: fit for rig, fit in alone.items() if fit is not None}
    lines = []
    if inference.estimated is Estimated.NOISE and diagnosis.is_uneven and len(fits) > 1:
        scales = [f"{fit.inference.common_scale:.2g} for {rig}" for rig, fit in fits.items()]
        lines.append(
            f"One factor does not suit the noise of all rigs: alone, it is {joined(scales, 'and')}. Correct noise=, or "
            'use estimate_noise="each".'
        )
    parts = parts_of(inference) or {}
    counts = Counter(name for part in parts.values() for name in part.model.parameters.names)
    shared = [name for name, count in counts.items() if count > 1]
    # The estimates of a model with a wrong form say nothing of the true parameters.
    sound = {rig: fit for rig, fit in fits.items() if form_of(*fit) not in (Form.REJECTED, Form.DOUBTFUL)}
    conflicts = [words for name in shared if (words := _conflict(name, sound)) is not None]
    is_explained = bool(lines) or any(shows_misfit(fit.diagnosis) for fit in fits.values())
    if conflicts:
        lines.append(f"The rigs disagree: {'; '.join(conflicts)}. {_CURE}")
    elif shared and not is_explained:
        lines.append(f"The rigs may disagree on the parameters that they share, {listing(shared)}. {_CURE}")
    return lines


def _conflict(name: str, fits: Mapping[str, RigFit]) -> str | None:
    """Return the value of a parameter by each rig that determines it, unless those agree."""
    values = {}
    for rig, (fit, diagnosis) in fits.items():
        if name in fit.model.parameters.names:
            position = fit.model.parameters.names.index(name)
            error = np.sqrt(fit.covariance[position, position])
            if shows_misfit(diagnosis):  # Its noise may be understated, and its errors with it.
                error *= np.fmax(diagnosis.squares.scale, 1.0)
            if np.isfinite(error):
                values[rig] = (fit.theta[position], error)
    pairs = values.values()
    if not any(one - other > _APART * np.hypot(error, spread) for one, error in pairs for other, spread in pairs):
        return None
    words = [f"{value:.4g} (standard error {error:.2g}) by {rig}" for rig, (value, error) in values.items()]
    return f"{name} is {joined(words, 'and')}"
