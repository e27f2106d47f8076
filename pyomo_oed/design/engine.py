"""The two problems that the package solves on a set of candidates. All others are reduced to them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Ids
from ..criteria.objective import Objective
from ..errors import InfeasibleError
from ..progress import progress
from .approximate.problem import WeightProblem
from .budgets import format_limits
from .candidate_set import CandidateSet
from .design import Design
from .exact.driver import Incumbent, improve_plan
from .options import DEFAULT_EFFICIENCY, Options
from .termination import Shortfall, Termination

#: A smaller weight than this may exist only because the limits were widened.
_TRACE = 1e-8
#: A design that has missed its stopping rule may lose this share of ε more when its points are merged.
_SHARE_FOR_MERGING = 0.1
#: Rounding to whole runs mostly loses more than weights of this proven efficiency can.
_ENOUGH_FOR_A_PLAN = 0.99


def approximate_design(candidates: CandidateSet, objective: Objective, options: Options) -> Design[Ids]:
    """Return the optimal weights on the candidates, with a lower bound on the value of every design."""
    design = _optimal_weights(candidates, objective, options)
    return design.with_bound(design.proof.bound - design.proof.certificate.minorant.doubt)


def _optimal_weights(candidates: CandidateSet, objective: Objective, options: Options) -> Design[Ids]:
    start = candidates.start(objective)
    problem = WeightProblem(objective, candidates, start, options.efficiency, options.eps, options.deadline)
    if candidates.is_exhaustive:
        return _run_algorithm(problem, options)
    with progress(None, "searching the Box", "iterations") as advance:
        design = _run_algorithm(replace(problem, advance=advance), options)
    eps = options.allowed_gap(objective, design)
    worst = design.proof.bound + eps
    if design.gap <= eps:
        # The loop aims below ε on a continuous set, and may have fallen short of that alone.
        shortfall = design.proof.shortfall
        if shortfall is not None and shortfall.code is not Termination.UNREACHABLE:
            design = design.with_shortfall(None)
    else:
        worst = design.value + _SHARE_FOR_MERGING * eps
    design = candidates.merge_support(design, objective, worst)
    return design.with_bound(min(design.proof.bound, design.value))


def _run_algorithm(problem: WeightProblem, options: Options) -> Design[Ids]:
    """Run the algorithm, and refuse a design that rests on the widening of a budget."""
    if not (problem.limits.widening and options.budgets):
        return options.algorithm(problem)
    with suppress(InfeasibleError):
        design = options.algorithm(problem)
        without_traces = np.where(design.weights > _TRACE, design.weights, 0.0)
        if np.isfinite(problem.objective.value(design.rows, without_traces)):
            return design
    needs = format_limits(options, problem.limits.scale.offsets)
    raise InfeasibleError(
        f"The runs that the budget allows cannot estimate the parameters. Anything above {needs} would do."
    )


def exact_design(candidates: CandidateSet, objective: Objective, options: Options) -> Design[Ids]:
    """Return the best plan of `options.runs` whole runs that is found. Its bound is that of the optimal weights."""
    try:
        optimum = candidates.rough_optimum(objective) or approximate_design(candidates, objective, options)
    except InfeasibleError as error:
        raise candidates.explain_budget(objective, error) from None
    plan = search_plan(candidates, objective, optimum, options)
    if not np.isfinite(plan.value):
        raise candidates.explain_no_plan(objective, optimum, options.runs or 1)
    return plan


def telling_shortfall(objective: Objective, optimum: Design[Ids]) -> Shortfall | None:
    """Return why the optimal weights stopped short, unless branching has left a gap that a plan hardly feels."""
    shortfall = optimum.proof.shortfall
    if shortfall is None or shortfall.code is not Termination.WORK_LIMIT:
        return shortfall
    return None if optimum.gap <= objective.gap_for(optimum.rows, optimum.weights, _ENOUGH_FOR_A_PLAN) else shortfall


def plan_target(objective: Objective, optimum: Design[Ids]) -> float:
    """Return the value that ends the search for a plan: that of the optimal weights, to within their own gap."""
    negligible = objective.gap_for(optimum.rows, optimum.weights, DEFAULT_EFFICIENCY)
    return optimum.proof.bound + 2 * min(optimum.gap, negligible)


def search_plan(candidates: CandidateSet, objective: Objective, optimum: Design[Ids], options: Options) -> Design[Ids]:
    """Return the best plan that the candidates' moves find. Its value is infinite if it is not feasible."""
    target = plan_target(objective, optimum)
    incumbent = Incumbent[Ids]()
    shortfall = improve_plan(incumbent, candidates.moves(objective, optimum, incumbent), options.deadline, target)
    plan = incumbent.plan
    rows = candidates.rows(plan.support)
    weights = plan.counts / plan.counts.sum()
    value = np.inf if plan.rank.overspent > 0 else objective.value(rows, weights)
    proof = replace(optimum.proof, shortfall=shortfall or telling_shortfall(objective, optimum), starts=plan.starts)
    return Design(plan.support, rows, weights, value, proof, plan.counts)
