"""The `Circumstances` of a result, from its problem."""

from __future__ import annotations

from functools import partial

from ..models.evaluator import Evaluator
from ..results.circumstances import Breach, Circumstances
from .experiments import Experiments, SeveralRigs
from .judgement import Judgement


def circumstances_for(
    experiments: Experiments,
    judgement: Judgement | None,
    is_unsafe: bool,
    is_saturated: bool,
    best_runs: int | None = None,
) -> Circumstances:
    """Return those of a design. Only the user's own has a `judgement`."""
    is_broken = {Breach.SAFETY: is_unsafe}
    if judgement is not None:
        is_broken[Breach.BUDGET] = judgement.overspending is not None
        is_broken[Breach.BLOCKS] = judgement.breach_of_blocks is not None
        is_broken[Breach.EFFICIENCY] = judgement.breach_of_bounds is not None
    breaches = tuple(breach for breach in is_broken if is_broken[breach])
    return Circumstances(partial(_models_of, experiments), breaches, is_saturated, best_runs)


def _models_of(experiments: Experiments) -> dict[str, Evaluator]:
    if isinstance(experiments, SeveralRigs):
        return {name: _models_of(rig)[""] for name, rig in experiments.rigs.items()}
    premises = experiments.premises()
    return {} if premises is None else {"": premises.model}
