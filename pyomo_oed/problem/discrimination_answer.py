"""A design that tells models apart as the user's `DiscriminationResult`, with the warnings that it calls for."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..candidates.schedules.codes import SAMPLES
from ..design.candidate_set import no_ids
from ..design.design import Design, Proof
from ..design.termination import Shortfall, Termination
from ..discrimination.assessment import Assessment
from ..discrimination.cutting_planes import STALLED, CuttingPlanes
from ..discrimination.master import CONVERGED
from ..discrimination.residual_model import ResidualModel
from ..discrimination.violators import certificate_of
from ..discrimination.working_set import WorkingSet
from ..errors import warn
from ..models.observations import Observations
from ..results.circumstances import Circumstances
from ..results.discrimination import DiscriminationResult
from ..results.discrimination_record import Evidence
from ..results.record import SensitivityFunction
from ..results.stated_prior import StatedPrior
from .branch_notes import branch_notes
from .header import Header, warn_of_unsolved
from .model_experiments import ModelExperiments
from .presentation import Presentation
from .required_samples import required_sample_notes
from .sampled_experiments import SampledExperiments
from .stops import find_stops_of_references, stop_facts

#: Weights are optimal to within this share. It is twice the gap of the cutting planes, since the last refits may
#: lower the separation a little.
_OPTIMAL = 2 * CONVERGED


@dataclass(frozen=True)
class AssessedDesign:
    """A design on a working set, with its last refits."""

    #: As in a `Header`.
    kind: str
    work: WorkingSet
    weights: Array
    #: The whole runs at each experiment, if it has any.
    counts: Array | None
    assessment: Assessment
    #: Why the search for a plan was cut short.
    shortfall: Shortfall | None = None
    #: Whether each reading measures every output with the reference's noise.
    is_uniform: bool = True
    #: For the user's own design: what the summary says of it, and its table if that says more than the design.
    remarks: tuple[str, ...] = ()
    observations: tuple[Observations, ...] = ()
    breaks_budget: bool = False
    #: Whether it has its measurements already.
    is_made: bool = False


def discrimination_result(
    experiments: ModelExperiments, optimum: CuttingPlanes, design: AssessedDesign, prior: StatedPrior | None
) -> DiscriminationResult:
    """Return the result for a design, which is measured against the bound of the optimal weights."""
    space = optimum.space
    assessment = design.assessment
    separation = assessment.separation
    is_given = design.kind == "given"
    beats_optimum = is_given and separation > (1 + _OPTIMAL) * optimum.bound
    bound = optimum.bound if beats_optimum else max(optimum.bound, separation)
    efficiency = min(separation / bound, 1.0)

    shortfall = design.shortfall or assessment.shortfall or optimum.shortfall
    if design.kind == "weights" and efficiency < 1 - _OPTIMAL:
        shortfall = shortfall or STALLED
    references = ResidualModel(space.models, [])
    mismatch = assessment.mismatch or references.guess
    header = Header(design.kind, optimum.options, shortfall, space.is_exhaustive, optimum.scan.swept, mismatch)
    _warn_of_doubts(header, efficiency, assessment.pairs)
    is_optimal = efficiency >= 1 - _OPTIMAL and not (beats_optimum or design.breaks_budget)
    converged = header.converged and (is_optimal or not is_given)

    presentation = _present(experiments, optimum, design)
    remarks = [*design.remarks, *design.work.earlier.remarks, *space.remarks()]
    if isinstance(experiments, SampledExperiments):
        schedules = design.work.experiments[SAMPLES][design.weights > 0]
        listed = header.sensitivities if space.is_exhaustive else None
        remarks += required_sample_notes(experiments.rules, schedules, listed)
    if prior is not None:
        remarks.append("The prior of previous= plays no part here, but stays with its runs for a later DesignProblem.")
    if beats_optimum and not design.breaks_budget:
        remarks.append("These runs beat every design in the space, so some of them lie outside it.")
    planned = design.work.readings.iloc[assessment.rows[assessment.rows >= len(design.work.fixed)]]
    planned = planned[[name for name in experiments.region.columns if name in planned]]
    remarks += branch_notes(references, np.ones((1, 1)), planned, header.sensitivities if space.is_exhaustive else None)
    first = space.models.references[0].model
    stops = [] if design.is_made else find_stops_of_references(space.models, presentation)
    facts = header.facts(
        runs=optimum.options.runs,
        previous_runs=design.work.earlier.runs,
        nominal=first.parameters.nominal.tolist(),
        relative=False,
        accuracy=first.accuracy.error,
        units={
            **presentation.units,
            **{n: unit for n, unit in first.outputs.items() if unit},
            **space.models.inputs.units,
        },
        outputs=list(experiments.outputs),
        root=[],
        courses={name: asdict(course) for name, course in experiments.courses.items()} or None,
        sampling=presentation.sampling,
        stops=stop_facts(stops),
        remarks=remarks or None,
        prior=None if prior is None else asdict(prior),
    )
    return DiscriminationResult(
        design=presentation.design,
        samples=presentation.samples,
        separation=separation,
        bound=bound,
        efficiency=efficiency,
        converged=converged,
        certified=bool(converged and header.certified and assessment.pairs["linear"].all()),
        iterations=optimum.iterations,
        pairs=assessment.pairs,
        excluded=header.sensitivities.excluded,
        _facts=facts,
        _evidence=_evidence(design),
        _sensitivity=_sensitivity_function(experiments, optimum),
        _observations=(*design.work.earlier.stages, *design.observations),
    )


def _present(experiments: ModelExperiments, optimum: CuttingPlanes, design: AssessedDesign) -> Presentation:
    """Return the tables of the design. Unless it is the user's own, it is sorted by its inputs."""
    work = design.work
    support = np.flatnonzero(design.weights)
    is_given = design.kind == "given"
    if not is_given:
        support = support[np.lexsort(work.keys[support].T[::-1])]
        inputs = [name for name in work.experiments if name in experiments.inputs]
        support = work.experiments.iloc[support].sort_values(inputs, kind="stable").index.to_numpy()
    # A `Design` minimises, so its value is minus the separation. It has no information, and so no rows.
    certificate = certificate_of(optimum.space, optimum.work, optimum.mixture)
    proof = Proof(-optimum.bound, certificate, optimum.scan.level, optimum.space.scale, (), no_ids())
    as_design = Design(
        support=work.experiments.iloc[support].reset_index(drop=True),
        rows=np.zeros((len(support), 0, 0, 0)),
        weights=design.weights[support],
        value=-design.assessment.separation,
        proof=proof,
        counts=None if design.counts is None else design.counts[support],
    )
    return experiments.present(as_design, optimum.space, is_given)


def _sensitivity_function(experiments: ModelExperiments, optimum: CuttingPlanes) -> SensitivityFunction:
    """Return the score of one new run under the mixture that proves the bound."""
    mixture = optimum.mixture
    space = optimum.space
    cuts = [optimum.work.cuts[cut] for cut in mixture.cuts]
    prices = mixture.prices / optimum.work.share
    scores = space.scores_at(cuts, mixture.masses, optimum.options.budgets, prices, space.scale)
    circumstances = Circumstances(lambda: {member.name: member.model for member in space.models.references})
    return SensitivityFunction(scores, optimum.scan.level, experiments.levels, circumstances=circumstances)


def _evidence(design: AssessedDesign) -> Evidence:
    """Return what the power of the test needs. Repeats of a reading are one mean in it, whether old or new."""
    work = design.work
    rows = design.assessment.rows
    old_count = len(work.fixed)
    settings = _number_settings(work.readings.iloc[rows])
    # A reading with gaps or another noise has residuals of its own, so it cannot stand for a repeat.
    if not design.is_uniform:
        groups = np.arange(len(rows))
    elif not work.earlier.is_uniform:
        groups, _ = pd.factorize(np.append(np.arange(old_count), old_count + settings[old_count:]))
    else:
        groups = settings
    _, firsts = np.unique(groups, return_index=True)

    def by_group(of_new_readings: Array) -> Array:
        return np.bincount(groups[old_count:], of_new_readings[rows[old_count:] - old_count], len(firsts))

    weights = by_group(design.weights @ work.incidence)
    evidence = Evidence(
        earlier=np.bincount(groups[:old_count], work.earlier.counts, len(firsts)).astype(float).tolist(),
        weights=(weights / weights.sum()).tolist(),
        minima=[[columns[firsts].tolist() for columns in of_pair] for of_pair in design.assessment.minima],
    )
    support = np.flatnonzero(design.weights)
    incidence = work.incidence[support]
    if (incidence.getnnz(axis=1) != 1).any() or (incidence.data != 1).any():
        readings = [by_group(of_run.toarray().ravel()).tolist() for of_run in incidence]
        evidence = replace(evidence, shares=design.weights[support].tolist(), readings=readings)
    if design.is_uniform and work.earlier.is_uniform:
        return evidence
    truth = work.truths[work.pairs[0].reference.name]
    is_measured = np.asarray(truth.whitening[rows[firsts]].matrices().any(axis=1))
    return replace(evidence, experiments=settings[firsts].tolist(), measured=is_measured.tolist())


def _number_settings(readings: pd.DataFrame) -> Ids:
    """Return a number for each reading, which it shares with those whose inputs agree to ten digits."""
    labels = [
        tuple(f"{value:.10g}" if isinstance(value, (int, float)) else str(value) for value in row)
        for row in readings.astype(object).to_numpy()
    ]
    numbers, _ = pd.factorize(pd.Series(labels, dtype=object))
    return np.asarray(numbers)


def _warn_of_doubts(header: Header, efficiency: float, pairs: pd.DataFrame) -> None:
    neglected = pairs[pairs["separation"] == 0]
    if len(neglected) and header.kind != "given":
        pair = neglected.iloc[0]
        warn(
            f"These runs cannot reject {pair.rival} if {pair.reference} is true: the design is best for the mean of "
            "all pairs, and neglects that one. Plan some of the runs for those two models alone, with the others as "
            "previous=."
        )
    if header.sensitivities.unsolved:
        warn_of_unsolved(header.sensitivities.unsolved_candidates)
    if header.mismatch:
        warn(f"The design may be wrong: {header.mismatch}.")
    if header.shortfall is not None:
        message = f"The algorithm stopped at an efficiency of {efficiency:.2%}, because {header.shortfall.reason}."
        if header.status is not Termination.TIME_LIMIT:
            message += (
                " A rival's best fit may lie at infinity, where it fails, or in many minima: keep its parameters to "
                "plausible ranges with bounds=."
            )
        warn(message)
