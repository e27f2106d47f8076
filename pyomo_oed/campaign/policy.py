"""The decisions of a campaign: whether it stops, and what its next runs are for.

A test that is repeated after every batch would sooner or later reject a right model. So a failed test first asks for
more checks, by which a real misfit grows and a chance one fades. Only a lasting or overwhelming one ends the loop.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..fitting.diagnosis.driver import DOUBTFUL, REJECTED
from ..fitting.form import Form
from ..fitting.parameter_notes import describe_twin
from ..fitting.words import with_noun
from .evidence import Evidence
from .progress import Outcome, Standing
from .settings import Settings
from .tally import Purpose, Tally

#: The fewest runs for each rig that are to show a lack of fit, and their share of a long campaign, whose errors a
#: smaller misfit would spoil. benchmarks/campaigns.py has how often a wrong mechanism passes.
_LEAST_CHECKS = 4
_SHARE_OF_CHECKS = 0.2
#: A misfit may lie along any input, so a space with many of those gets so many checks for each.
_CHECKS_FOR_AN_INPUT = 2
#: It gets no more than this, since a Profile has many inputs that one run varies together.
_MOST_FOR_INPUTS = 12
#: The checks wait until a campaign has so many runs, or has met its goal, since they need fair estimates.
_RUNS_BEFORE_CHECKS = 3 * _LEAST_CHECKS
#: A model in doubt gets this multiple of the checks, and a rejected one that.
_CHECKS_IN_DOUBT = 2
_CHECKS_IF_REJECTED = 4
#: A right model meets no p-value below this in the tests of a whole campaign, unless its errors have heavier tails.
_OVERWHELMING = 1e-6
#: So many runs are repeated at most, to tell the noise from a misfit.
_MOST_REPLICATES = 12
#: A fit is given up if it still fails with so many runs for each parameter, and so many more.
_RUNS_FOR_A_PARAMETER = 3
_SPARE_RUNS = 12
#: After so many failures in a row, the cause is taken to lie in the rig and not in the settings.
_MOST_FAILED_IN_A_ROW = 20


@dataclass(frozen=True)
class Policy:
    """Judges the evidence and the runs so far."""

    settings: Settings
    evidence: Evidence
    tally: Tally

    @property
    def _basic_checks(self) -> int:
        """The number of checks that any model needs. Replicates and checks do not add to it."""
        others = len(self.tally.planned_checks) + len(self.tally.made_for(Purpose.REPLICATE))
        by_length = math.floor(_SHARE_OF_CHECKS * (len(self.tally.measured) - others))
        by_inputs = sum(
            max(_LEAST_CHECKS, _CHECKS_FOR_AN_INPUT * site.coordinates.dimension) for site in self.settings.sites
        )
        return max(by_length, min(by_inputs, _MOST_FOR_INPUTS))

    @property
    def _wanted_checks(self) -> int:
        evidence = self.evidence
        if not evidence.is_usable or evidence.p_value < _OVERWHELMING:
            return self._basic_checks
        if evidence.p_value < REJECTED:
            return _CHECKS_IF_REJECTED * self._basic_checks
        is_in_doubt = evidence.p_value < DOUBTFUL or evidence.form is not Form.PASSED or not evidence.is_determined
        in_doubt = _CHECKS_IN_DOUBT * self._basic_checks
        if is_in_doubt or evidence.has_rival_minimum:
            return in_doubt
        # A bad reading in a check may be the misfit itself.
        return min(self._basic_checks + _LEAST_CHECKS * evidence.bad_checks, in_doubt)

    @property
    def _wanted_gaps(self) -> int:
        """How many of the checks fill gaps. A fit that leaves a parameter open is no guide to the others."""
        return self._basic_checks // 2 if self.evidence.is_determined else self._wanted_checks

    @property
    def _wants_replicates(self) -> bool:
        has_enough = len(self.tally.made_for(Purpose.REPLICATE)) >= _MOST_REPLICATES
        return self.evidence.is_usable and self.evidence.needs_replicates and not has_enough

    @property
    def is_tested(self) -> bool:
        """Whether the model has had all the checks and replicates that its fit calls for."""
        return self.evidence.is_usable and self.tally.checks >= self._wanted_checks and not self._wants_replicates

    @property
    def calls_for_thorough_fit(self) -> bool:
        """Whether a local minimum would now end the campaign wrongly, or mislead its plans."""
        evidence = self.evidence
        if evidence.fit is None:
            return False
        return not evidence.is_usable or evidence.p_value < _OVERWHELMING or self.stop() is not None

    def purposes(self, runs: int) -> dict[Purpose, int]:
        """Return how many of the next `runs` are for each purpose."""
        tally = self.tally
        is_precise = self.evidence.ratio <= 1
        if not is_precise and len(tally.measured) + len(tally.pending) + runs < _RUNS_BEFORE_CHECKS:
            return {Purpose.GOAL: runs}
        can_repeat = bool(tally.measured & tally.purposes.keys())
        is_repeating = tally.pending_for(Purpose.REPLICATE) >= _LEAST_CHECKS
        if self._wants_replicates and can_repeat and not is_repeating and tally.checks >= self._basic_checks:
            return {Purpose.REPLICATE: runs}
        coming_gaps = tally.pending_for(Purpose.GAP)
        owed = self._wanted_checks - tally.checks - tally.pending_for(Purpose.CHECK) - coming_gaps
        checks = runs if is_precise else min(max(owed, 0), runs)
        owed_gaps = self._wanted_gaps - len(tally.made_for(Purpose.GAP)) - tally.unplanned_checks - coming_gaps
        gaps = min(max(owed_gaps, 0), checks)
        counts = {Purpose.GOAL: runs - checks, Purpose.GAP: gaps, Purpose.CHECK: checks - gaps}
        return {purpose: count for purpose, count in counts.items() if count}

    def stop(self) -> Standing | None:
        """Return why the campaign is done, as far as that is known without planning."""
        return self._stop_by_fit() or self._stop_by_runs()

    def _stop_by_fit(self) -> Standing | None:
        evidence = self.evidence
        runs = len(self.tally.measured)
        if not evidence.is_usable:
            if runs < _RUNS_FOR_A_PARAMETER * self.settings.parameter_count + _SPARE_RUNS:
                return None
            return Standing(Outcome.NO_FIT, f"The fit still fails after {runs} runs. {evidence.shortfall}")
        if not self.is_tested:
            return None
        if evidence.p_value < REJECTED:
            return Standing(Outcome.MISFIT, f"More runs would not help. {evidence.verdict}{self._on_bad_readings()}")
        if evidence.ratio > 1:
            return None
        precise = "The errors are within the goal"
        if evidence.form in (Form.SATURATED, Form.UNREPLICATED) or evidence.needs_replicates:
            return Standing(Outcome.UNTESTABLE, f"{precise}, but only if the model is right. {self._why_untestable()}")
        if evidence.has_rival_minimum:
            twin = describe_twin(evidence.inference)
            return Standing(Outcome.AMBIGUOUS, f"{precise}, but the fit is not the only one. {twin} Give bounds=.")
        if evidence.is_held_by_wrong_prior:
            return Standing(
                Outcome.AMBIGUOUS,
                f"{precise}, but the data contradict the prior, which holds the estimates off by more than those "
                "errors allow for. Check the prior and its units, or widen it.",
            )
        return Standing(Outcome.GOAL_MET, self._success())

    def _on_bad_readings(self) -> str:
        if self.evidence.inference.is_robust:
            return ""
        return '\nOne wild reading is enough for this. Correct it by tell(..., replace=True), or give loss="huber".'

    def _why_untestable(self) -> str:
        if self.evidence.needs_replicates:
            return (
                "Too few runs have exactly the same settings to tell the noise from a misfit. State the noise, or "
                "give the set points as the inputs of repeated runs."
            )
        return (
            "The runs have too few different settings to show a wrong one. Add levels to the space, or loosen any "
            "limits and budgets that keep the runs from them."
        )

    def _success(self) -> str:
        checks = with_noun(len(self.tally.planned_checks), "run")
        spread = f"{checks} chosen to expose a wrong model" if not self.tally.unplanned_checks else "well-spread runs"
        sentence = f"All errors are within the goal, and the model has passed its test, which included {spread}."
        if self.evidence.p_value < DOUBTFUL or self.evidence.form is not Form.PASSED:
            sentence += " The fit leaves some doubt, which further checks have not confirmed: read its verdict."
        if bad := self.evidence.bad_checks:
            sentence += f" Among the checks, {with_noun(bad, 'reading')} counted as bad, which may hide a local misfit."
        return sentence

    def _stop_by_runs(self) -> Standing | None:
        tally = self.tally
        if tally.failed_in_a_row >= _MOST_FAILED_IN_A_ROW:
            return Standing(
                Outcome.RUNS_FAIL,
                f"The last {tally.failed_in_a_row} runs have all failed. Check the rig, and that the measurements "
                "come back under the names of the model's outputs.",
            )
        if tally.back >= self.settings.most_runs:
            return Standing(
                Outcome.RUNS_SPENT,
                f"The limit of {self.settings.most_runs:,} runs is reached. {self.lack()} Raise max_runs= to go on.",
            )
        return None

    def lack(self) -> str:
        """Return a sentence on what is still missing."""
        evidence = self.evidence
        if not self.tally.measured:
            return "No measurements are back yet."
        if not evidence.is_usable:
            return f"There is no usable fit yet. {evidence.shortfall}"
        if evidence.p_value < REJECTED:
            return "The model fails its test so far, so the errors may be too small."
        worst = evidence.ratios.idxmax()
        if math.isinf(evidence.ratio):
            return f"The data do not yet determine {worst}."
        if evidence.ratio > 1:
            return f"The error of {worst} is {_above_one(evidence.ratio)} times the allowed one.{evidence.on_noise}"
        return "The errors are within the goal, but the model has not had all the runs that are to test it."


def _above_one(ratio: float) -> str:
    """Return a ratio with three digits, rounded up so that it never reads as 1."""
    return f"{max(ratio, 1.01):.3g}"
