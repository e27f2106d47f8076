"""A design as the user's Result, with the warnings that it calls for."""

from __future__ import annotations

from dataclasses import asdict, astuple, fields, replace
from functools import partial

import numpy as np
import pandas as pd

from ..design.design import Certificate, Design, Iteration, Proof
from ..design.options import DEFAULT_EFFICIENCY
from ..errors import warn
from ..hints import Json
from ..results.analysis import root_after
from ..results.goal import best_proportions_sentence
from ..results.record import SensitivityFunction
from ..results.result import Result
from ..results.stated_prior import StatedPrior
from ..safety.space import NarrowingSpace
from ..sensitivities.reasons import Cause, cause_of
from .circumstances import circumstances_for
from .experiments import Experiments, SeveralRigs
from .goal_answer import run_roots, runs_in_best_proportions, with_goal
from .header import Header, warn_of_unsolved
from .judgement import Judgement
from .monte_carlo import simulate_and_refit
from .optimisation import Optimisation
from .priors import prior_root
from .saturation import saturation_notes
from .scenario_predictions import predictions_at
from .stops import stop_facts

#: Results share a longer table of excluded candidates, since a copy for each would fill the memory.
_MOST_COPIED = 100_000


def optimal_result(call: Optimisation, design: Design[pd.DataFrame]) -> Result:
    """Return the result of `solve` or `exact`."""
    design = call.numbered(design)
    efficiency = call.objective.efficiency(design.rows, design.weights, design.proof.bound)
    shortfall = design.proof.shortfall
    if shortfall is not None:
        warn(
            f"The algorithm stopped because {shortfall.reason}. This is its best design, with a gap of "
            f"{design.gap:.3g} and an efficiency of at least {efficiency:.9g}."
        )
    kind = "weights" if design.counts is None else "plan"
    space = call.space
    header = Header(kind, call.asked, shortfall, space.is_exhaustive, space.sensitivities, call.mismatch(design))
    value, gap = call.per_run(design, efficiency)
    return _result(call, header, design, value, gap, efficiency, [])


def judged_result(call: Optimisation, judgement: Judgement, subject: str = "The design") -> Result:
    """Return the result of `evaluate`, which counts as converged only if the design is optimal.

    The warning that it is not safe enough begins with the `subject`.
    """
    design = judgement.design
    efficiency = call.objective.efficiency(design.rows, design.weights, design.proof.bound)
    breaches = list(filter(None, (judgement.overspending, judgement.breach_of_blocks, judgement.breach_of_bounds)))
    for text in breaches:
        warn(text)
    remarks = list(breaches)
    if judgement.overspending is None and any(budget.total is not None for budget in call.asked.budgets):
        remarks.append(
            f"The optimum is that for {call.runs} run(s) too. exact(None) finds the best number for a total."
        )
    space = call.space
    mismatch = call.mismatch(judgement.optimum)
    header = Header("given", call.asked, None, space.is_exhaustive, space.sensitivities, mismatch)
    proof, gap = _own_proof(call, design)
    design = replace(design, proof=replace(proof, history=(), starts=None))
    result = _result(call, header, design, design.value, gap, efficiency, remarks, judgement, subject)
    if efficiency >= DEFAULT_EFFICIENCY and not breaches:
        return result
    return replace(result, converged=False, certified=False)


def _result(
    call: Optimisation,
    header: Header,
    design: Design[pd.DataFrame],
    value: float,
    gap: float,
    efficiency: float,
    remarks: list[str],
    judgement: Judgement | None = None,
    subject: str = "The design",
) -> Result:
    """Assemble a result from its header and its figures. The `remarks` come first among its notes.

    The user's own design comes with its `judgement`, since ``where=`` may read its further columns.
    """
    given = None if judgement is None else judgement.given
    experiments = call.experiments
    sensitivities = header.sensitivities
    _warn_of_doubts(header)
    presentation = experiments.present(design, call.space, header.kind == "given")
    assessment = None if call.risks is None or call.is_made else call.risks.assessment(presentation, given)
    breaches = [] if assessment is None or assessment.breach is None else [f"{subject} {assessment.breach}"]
    for text in breaches:
        warn(text)
    remarks = [*breaches, *remarks]
    if assessment is not None:
        remarks += assessment.notes
    elif call.risks is not None and not call.is_made:
        remarks += call.risks.nominal_notes(presentation)
    root = call.information_root(design)
    sources = call.sources(design)
    remarks = [*remarks, *call.remarks(design), *experiments.notes(call.space, call.thetas, design.support)]
    saturation = saturation_notes(call, design, root, header.kind == "given")
    remarks += saturation
    facts = header.facts(
        runs=call.runs,
        previous_runs=call.previous_runs,
        nominal=experiments.parameters.nominal.tolist(),
        relative=experiments.parameters.relative,
        accuracy=experiments.accuracy,
        units={**presentation.units, **experiments.units},
        outputs=list(sensitivities.output_names),
        root=root.tolist(),
        starts=design.proof.starts,
        courses={name: asdict(course) for name, course in experiments.courses.items()} or None,
        sampling=presentation.sampling,
        blocks=presentation.blocks,
        rigs=presentation.rigs,
        stops=None if call.is_made else stop_facts(experiments.stops(presentation, call.thetas)),
        remarks=remarks or None,
        risk=None if assessment is None else assessment.table.to_dict("list"),
        sources=None if sources is None else {name: rows.tolist() for name, rows in sources.items()},
        **_prior_facts(call),
    )
    roots = run_roots(call, design)
    facts = with_goal(facts, call, design, roots)
    best_runs = runs_in_best_proportions(facts, call, roots)
    if best_runs is not None:
        facts = replace(facts, remarks=[best_proportions_sentence(best_runs), *remarks])
    if call.prior is not None:
        root = root_after(facts, facts.all_runs)
    sensitivity_function = SensitivityFunction(
        scores=partial(_safe_part(call).scores, design.proof, call.options.budgets, call.thetas),
        bound=design.proof.level,
        levels=experiments.levels,
        risk=None if call.risks is None else partial(call.risks.table, presentation, given),
        curves=presentation.curves,
        predictions=partial(predictions_at, experiments, call.thetas[0]),
        roots=roots,
        refits=partial(simulate_and_refit, experiments, call.earlier, call.prior),
        circumstances=circumstances_for(experiments, judgement, bool(breaches), bool(saturation), best_runs),
        spent=tuple(design.spent * (call.runs or 1)),
    )
    if isinstance(experiments, SeveralRigs):
        by_rig = partial(experiments.function_on, sensitivity_function, presentation)
        sensitivity_function = replace(sensitivity_function, by_rig=by_rig)
    names = experiments.parameters.names
    columns = [field.name for field in fields(Iteration)]
    history = pd.DataFrame([astuple(row) for row in design.proof.history], columns=columns)
    excluded = sensitivities.excluded
    return Result(
        design=presentation.design.copy(),
        value=float(value),
        information=pd.DataFrame(root.T @ root, index=names, columns=names),
        gap=float(gap),
        efficiency=efficiency,
        converged=header.converged and not breaches,
        certified=header.certified and not breaches,
        iterations=len(history),
        history=history,
        excluded=excluded.copy(deep=len(excluded) < _MOST_COPIED),
        criterion=call.criterion_name,
        scenario_efficiency=None if call.robustness is None else call.robustness.efficiencies(design),
        _facts=facts,
        _sensitivity=sensitivity_function,
        samples=presentation.samples,
        _observations=call.observations,
    )


def _safe_part(call: Optimisation) -> Experiments:
    """Return the call's experiments, without any that are known to be unsafe."""
    space = call.space
    return call.experiments.narrowed(space.narrowing()) if isinstance(space, NarrowingSpace) else call.experiments


def _prior_facts(call: Optimisation) -> dict[str, Json]:
    """Return what a result keeps of its prior, if it has one."""
    if call.prior is None:
        return {}
    parameters = call.experiments.parameters
    return {
        "prior": asdict(StatedPrior.of(call.prior, parameters.units)),
        "prior_root": prior_root(call.prior, parameters, parameters.nominal, 0).tolist(),
    }


def _warn_of_doubts(header: Header) -> None:
    if header.sensitivities.unsolved:
        warn_of_unsolved(header.sensitivities.unsolved_candidates)
    if header.mismatch is not None:
        advice = " model.check(point) sets the Jacobian beside differences of the predictions."
        if cause_of(header.mismatch) == Cause.GUESSED_ROOT:
            advice = ""
        warn(f"The design is not certified, and may be wrong: {header.mismatch}.{advice}")


def _own_proof(call: Optimisation, design: Design[pd.DataFrame]) -> tuple[Proof, float]:
    """Return a given design's own sensitivity function and the gap −min ψ; or those of the optimum where it has none.

    It has none at a kink, where it is singular, and under budgets or `at_least`, whose multipliers belong to the
    optimum. Nor is there one of single runs if those are made in blocks.
    """
    if call.experiments.blocks is not None or call.bounds is not None:
        return design.proof, design.gap
    objective = call.objective
    local = objective.local(design.rows, design.weights)
    if local is None or local.singular or not objective.smooth or call.options.budgets:
        return design.proof, design.gap
    minorant = local.minorant(None)
    gap = design.gap
    if call.space.is_exhaustive:
        highest = call.space.highest_sensitivity(minorant)
        gap = max(gap, local.value - minorant.constant + highest + objective.rounding * local.scale)
    certificate = Certificate(minorant, np.zeros(0))
    return replace(design.proof, certificate=certificate, level=minorant.constant - local.value), gap
