"""One call of solve, exact or evaluate: a criterion on a space, after the earlier runs and over the scenarios."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Array, Rows, compress_rows, stack_weighted
from ..candidates.space import DesignSpace
from ..criteria.base import Criterion, bind
from ..criteria.cvar import Robust
from ..criteria.decision import ExpectedLoss
from ..criteria.estimation import Estimation, Laboratory
from ..criteria.lack_of_fit import TermsLeaf
from ..criteria.objective import Objective
from ..design.design import Design, Proof
from ..design.options import Options
from ..design.solver import DesignSolver
from ..errors import InputError, UnidentifiableError, listing
from ..models.augmented import names_with_coefficients
from ..models.effects import RUN
from ..models.observations import Observations
from ..models.prior import ParameterPrior
from .at_least import EfficiencyBounds
from .block_numbers import highest_block_number, with_block_numbers
from .earlier import EarlierRuns, RunsLike
from .experiments import EARLIER, Experiments, SeveralRigs
from .loss_notes import Planned, loss_notes
from .observed_rows import ObservedRows
from .priors import prior_of_call, prior_root
from .risks import RiskAssessor
from .robust import Robustness
from .scenario_predictions import ScenarioPredictions
from .scenarios import Scenarios

#: Under robust="worst", the algorithm gets this share of the allowed gap. The rest is for the scenarios' own optima.
_SHARE_BESIDE_DOUBT = 0.5
#: A design lies outside what the candidates span if this share of its scaled rows does.
_OUTSIDE_THE_SPAN = 1e-5


class Optimisation:
    """Binds a criterion to a space, and puts the call to the space's solver."""

    def __init__(
        self,
        experiments: Experiments,
        space: DesignSpace,
        criterion: Criterion,
        options: Options,
        previous: RunsLike | None,
        scenarios: Scenarios | None,
        robust: Robust | None,
        is_plan: bool = False,
        prior: ParameterPrior | None = None,
        bounds: EfficiencyBounds | None = None,
        risks: RiskAssessor | None = None,
    ) -> None:
        """Prepare the call. A plan without a number of runs gets the best, and its weights then sum to that."""
        self.experiments = experiments
        self.space = space
        #: None for a problem that an earlier release pickled.
        self.risks = risks
        self.criterion = criterion
        self.bounds = bounds
        #: The options as the user gave them, and as the solver gets them.
        self.asked = options
        self.options = options
        self.runs = options.runs
        self._has_scenarios = scenarios is not None
        self._free_runs = is_plan and options.runs is None
        self._solver: DesignSolver = space.with_free_runs() if self._free_runs else space
        #: The number of new runs for which the objective is written.
        self._unit = 1 if self._free_runs else options.runs
        self.thetas = experiments.parameters.nominal[None] if scenarios is None or robust is None else scenarios.thetas
        self._predictions = ScenarioPredictions(experiments, self.thetas)
        self.earlier = EarlierRuns.read(experiments, self.thetas, previous, self._unit)
        self.prior = prior_of_call(prior, previous, experiments.parameters)
        if self.prior is not None and self._unit is None:
            raise InputError(
                "With a prior, the best design depends on the number of runs, since the prior counts once however many "
                "are made. Give that number, as in runs=10."
            )
        #: What the result keeps for a later problem.
        self.observations = () if self.earlier is None else self.earlier.stages
        #: The rows of all runs that the user gave, which are audited.
        self._observed = [] if self.earlier is None else list(self.earlier.rows)
        #: The user's own design, once it has been judged.
        self._given: Observations | None = None
        self.robustness: Robustness | None = None
        if scenarios is None or robust is None:
            self.objective = self._objective_in(0, self._unit)
            return
        parts = [self._objective_in(scenario, self._unit) for scenario in range(1, len(self.thetas))]
        self.robustness = Robustness(robust, scenarios, parts, self._solver, options, is_plan, experiments.inputs)
        self.objective = self.robustness.objective
        if robust == "worst":
            options = options.tightened(_SHARE_BESIDE_DOUBT)
        self.options = self.robustness.warm_start(options)

    @property
    def previous_runs(self) -> int:
        return 0 if self.earlier is None else int(self.earlier.counts.sum())

    @property
    def is_standardised(self) -> bool:
        """Whether the objective is relative to the scenarios' own optima."""
        return self.robustness is not None and self.robustness.kind == "worst"

    @property
    def has_smaller_block(self) -> bool:
        """Whether a plan of the call's number of runs ends with a block that is not full."""
        blocks = self.experiments.blocks
        return blocks is not None and bool(self.runs) and (self.runs or 0) % blocks.size != 0

    @property
    def is_made(self) -> bool:
        """Whether the design is the user's own, and has its measurements already."""
        return self._given is not None and self._given.measured is not None

    @property
    def criterion_name(self) -> str:
        """The criterion's name, with what became of the scenarios."""
        if self.robustness is not None:
            return f"{self.criterion}, {self.robustness.kind} over scenarios"
        if self._has_scenarios:
            return f"{self.criterion}, at the nominal parameters (the scenarios need robust=)"
        return str(self.criterion)

    @property
    def runs_of_objective(self) -> int:
        """The number of runs, earlier ones included, by which the objective divides all information."""
        return self.previous_runs + (self._unit or 0)

    def laboratory(self, scenario: int) -> Laboratory:
        """Return the model that is to be fitted, in one scenario."""
        experiments = self.experiments
        predictions = partial(self._predictions.of, scenario)
        theta = self.thetas[scenario]
        return Laboratory(experiments.parameters, theta, predictions, experiments.inputs, experiments.outputs)

    def _objective_in(self, scenario: int, new_runs: int | None) -> Objective:
        """Return the criterion of the information in one scenario, with that of any earlier runs and prior."""
        experiments = self.experiments
        root = self.space.root(scenario)
        theta = self.thetas[scenario]
        parameters = experiments.parameters
        laboratory = self.laboratory(scenario)
        names = names_with_coefficients(parameters.names, root.shape[1] - len(theta))
        estimation = Estimation(names, root, experiments.accuracy, root[:0], 1.0, scenario, laboratory)
        if self.earlier is not None:
            estimation = estimation.after(self.earlier.root(scenario), self.earlier.share(new_runs or 0))
        estimation = estimation.of_first(len(theta))
        if self.prior is not None:
            all_runs = self.previous_runs + (new_runs or 0)
            estimation = estimation.knowing(prior_root(self.prior, parameters, theta, scenario) / np.sqrt(all_runs))
        try:
            objective = bind(self.criterion, estimation)
        except UnidentifiableError as error:
            error.args = (f"{error}{_hint_at_free_effects(experiments)}",)
            if unsolved := self.space.sensitivities.unsolved:
                error.args = (f"{unsolved} candidate(s) could not be solved, and only the others count. {error}",)
            raise
        ordinary = [leaf for leaf in objective.leaves() if not isinstance(leaf, TermsLeaf)]
        if self._free_runs and any(len(leaf.prior) > len(estimation.prior) for leaf in ordinary):
            raise InputError("TwoStage fixes the share of the new runs, which exact(None) leaves open. Use previous=.")
        return objective

    def given_rows(self, observations: Observations, what: str) -> ObservedRows:
        """Return the rows of the user's own design. Only its measurements can show that it was made."""
        is_made = observations.measured is not None
        observed = self.experiments.rows(observations, self.thetas, what, is_made)
        self._observed.append(observed)
        self._given = observations
        if observations.says_more_than_design:
            self.observations = (*self.observations, observations)
        return observed

    def approximate(self) -> Design[pd.DataFrame]:
        """Return the optimal approximate design."""
        return self._approximate(self._solver, for_plans=False)

    def approximate_for(self, options: Options) -> Design[pd.DataFrame]:
        """Return the optimal approximate design at the nominal parameters, for the options' number of new runs."""
        return self.space.approximate(self._objective_in(0, options.runs), options)

    def _approximate(self, solver: DesignSolver, for_plans: bool) -> Design[pd.DataFrame]:
        if self.bounds is None:
            return self._checked(solver.approximate(self.objective, self.options))
        return self._checked(self.bounds.approximate(solver, self.objective, self.options, for_plans))

    def exact(self) -> Design[pd.DataFrame]:
        """Return the best exact design that is found."""
        if self.bounds is None:
            plan = self._checked(self._solver.exact(self.objective, self.options))
        else:
            plan = self._checked(self.bounds.exact(self._solver, self.objective, self.options))
        self.runs = int(np.sum(np.asarray(plan.counts)))
        return plan

    def proof_for_plans(self, optimum: Design[pd.DataFrame]) -> Proof:
        """Return the proof that bounds every plan of the call's number of runs, given the `optimum` of the weights.

        Those weights are on full blocks, and a smaller last block can tell more for each of its runs.
        """
        return self.optimum_for_plans().proof if self.has_smaller_block else optimum.proof

    def optimum_for_plans(self) -> Design[pd.DataFrame]:
        """Return the optimal approximate design on the blocks of a plan, of which the last is smaller."""
        return self._approximate(self.space.for_plans(), for_plans=True)

    def numbered(self, design: Design[pd.DataFrame]) -> Design[pd.DataFrame]:
        """Return the design with any blocks in order, and numbered on from those of the earlier runs."""
        if isinstance(self.experiments, SeveralRigs):
            return self.experiments.numbered(design, self.observations)
        blocks = self.experiments.blocks
        if blocks is None:
            return design
        first = 1 + highest_block_number(self.observations, blocks.name)
        return with_block_numbers(design, blocks, self.experiments.inputs, first)

    def per_run(self, design: Design[pd.DataFrame], efficiency: float) -> tuple[float, float]:
        """Return the value and the gap, for the mean information of a run."""
        if self.robustness is not None and self.robustness.kind == "worst":
            return self.robustness.value_and_gap(design)
        if not self._free_runs:
            return design.value, design.gap
        times = (self.previous_runs + 1) / (self.previous_runs + design.weights.sum())
        value = self.objective.value(design.rows, design.weights, times)
        return value, value - self.objective.value(design.rows, design.weights, times / max(efficiency, 1e-100))

    def _checked(self, design: Design[pd.DataFrame]) -> Design[pd.DataFrame]:
        """Refuse a design if the bound of any iteration lies above a value that was reached."""
        history = design.proof.history
        bounds = [row.value - row.gap for row in history if np.isfinite(row.gap)]
        rounding = 1e-6 * abs(self.objective.gap_for(design.rows, design.weights, 0.5)) + 1e-9 * abs(design.value)
        if self.space.is_exhaustive and max(bounds, default=-np.inf) > min(row.value for row in history) + rounding:
            raise InputError(
                f"The criterion {self.criterion} contradicts its own bounds: it is not convex, or its gradient "
                "is wrong."
            )
        return design if self.robustness is None else self.robustness.with_doubt(design, self.options)

    def mismatch(self, design: Design[pd.DataFrame]) -> str | None:
        """Return what the audit finds wrong with a design that the solver chose, or with the user's own runs."""
        used = [(design.support, design.rows)]
        observed = [part for rows in self._observed for part in rows.audited]
        leaves = self.objective.leaves() + ([] if self.bounds is None else self.bounds.leaves())
        of_targets = next((leaf.mismatch for leaf in leaves if leaf.mismatch), None)
        return self.experiments.mismatch(self.space, self.thetas, used, observed) or of_targets

    def remarks(self, design: Design[pd.DataFrame]) -> list[str]:
        """Return what the summary says of the criterion, and of the runs that the user gave."""
        leaves = self.objective.leaves()
        losses = [leaf for leaf in leaves if isinstance(leaf, ExpectedLoss)]
        chances = np.ones(1) if self.robustness is None else self.robustness.probabilities
        plan = Planned(design.rows, design.weights, self._unit, self.runs, self.experiments.blocks)
        each = len(losses) // len(chances)
        notes = [note for first in range(each) for note in loss_notes(losses[first::each], chances, plan)]
        # Each scenario has remarks of its own, and the first stand for all.
        first = min(leaf.scenario for leaf in leaves)
        notes += [text for leaf in leaves if leaf.scenario == first for text in leaf.remarks]
        notes += [text for observed in self._observed for text in observed.remarks]
        if self.robustness is not None:
            notes += self.robustness.remarks(design)
        if self.bounds is not None:
            notes += self.bounds.remarks(design)
        return list(dict.fromkeys(notes))

    def value(self, rows: Rows, weights: Array) -> float:
        """Return the value of any runs. The basis spans only what the candidates do, and would drop the rest unseen."""
        for leaf in self.objective.leaves():
            size = len(leaf.basis.scale)
            scaled = rows[:, leaf.scenario, :, :size].reshape(-1, size) / leaf.basis.scale
            if np.linalg.norm(scaled @ leaf.basis.null_space.T) > _OUTSIDE_THE_SPAN * np.linalg.norm(scaled):
                raise InputError(
                    "The design responds to parameters that no candidate does, so the two cannot be compared. "
                    "Widen the space to take in the design's runs."
                )
        return self.objective.value(rows, weights)

    def shares(self, design: Design[pd.DataFrame]) -> Array:
        """Return the weights that give the mean information of a new run."""
        return design.weights / (self.runs or 1) if self._free_runs else design.weights

    def information_root(self, design: Design[pd.DataFrame]) -> Array:
        """Return rows R with RᵀR the nominal information per run, of the old runs and the new, without a prior."""
        tall = stack_weighted(design.rows[:, 0], self.shares(design))
        if self.earlier is not None:
            alpha = self.earlier.share(self.runs or 0)
            tall = np.vstack([np.sqrt(alpha) * self.earlier.root(0), np.sqrt(1 - alpha) * tall])
        # A column that the sweep found to be mere rounding stays zero here too.
        real = self.space.root(0).any(axis=0) | (self.earlier is not None)
        return compress_rows((tall * real)[:, : self.thetas.shape[1]])

    def all_observations(self, design: Design[pd.DataFrame]) -> list[Observations]:
        """Return what the earlier runs have measured, and what the design will."""
        own = self.experiments.planned(design) if self._given is None else self._given
        return [*(() if self.earlier is None else self.earlier.stages), own]

    def sources(self, design: Design[pd.DataFrame]) -> dict[str, Array] | None:
        """Return, by source of error, rows whose Gram matrices sum to that of `information_root`.

        Return None if there is only plain noise.
        """
        experiments = self.experiments
        share_errors = experiments.has_shared_errors or any(observed.share_errors for observed in self._observed)
        if self.prior is None and not share_errors:
            return None
        runs = self.runs or 1
        all_runs = self.previous_runs + runs
        if self._given is None:
            parts = [(experiments.planned(design), runs / design.weights.sum(), "the design")]
        else:
            parts = [(self._given, runs / self._given.run_counts.sum(), "the design")]
        if self.earlier is not None:
            parts += [(stage, 1.0, EARLIER) for stage in self.earlier.stages]
        rows: dict[str, list[Array]] = {}
        for observations, times, what in parts:
            if len(observations.used):
                for name, root in experiments.sources(observations, what).items():
                    rows.setdefault(name, []).append(np.sqrt(times / all_runs) * root)
        no_information = np.zeros((1, self.thetas.shape[1]))
        return {name: compress_rows(np.vstack([*roots, no_information])) for name, roots in rows.items()}


def _hint_at_free_effects(experiments: Experiments) -> str:
    """Return a sentence for each kind of free effect, which may be why parameters cannot be estimated."""
    free = [effect for effect in experiments.effects() if effect.is_free]
    hint = ""
    for per in dict.fromkeys(effect.per for effect in free):
        cure = "measure more in each run" if per == RUN else f"let the runs of a {per} differ in more"
        hint += (
            f" The cause may be the free value of {listing(effect.name for effect in free if effect.per == per)} in "
            f"each {per}, which takes up all that it can mimic. If so, give that RandomEffect a finite size, or {cure}."
        )
    return hint
