"""The multistart maximiser, which serves every search for a global maximum on a Box.

Its callers differ only in the NLP and the effort: the violator search maximises the sensitivity function, the rough
bound estimates that maximum, and the direct search maximises the efficiency of a whole plan.

Rounds of starts follow each other until enough starts have reached the best maximum. That is the stopping rule of
Snyman and Fatti (1987): if the global maximum is at least as easy to reach as any other, then after r hits the chance
that the best one is not global is about 2⁻⁽ʳ⁺¹⁾. Rules that estimate the number of maxima would never stop here, since
a profile has thousands.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, largest
from .basin_hopping import AS_GOOD, Maxima, hop_basins, is_as_good
from .control import SearchControl
from .local_search import maximise_locally
from .mutations import is_rough
from .nlp import BoxNLP
from .pool import Pool
from .projected_gradient import Halving, projected_gradient
from .starts import axis_maxima, sample_maxima, varied_starts, without_near_duplicates

#: A dense sample gives this many starts, plus one for each known point, plus the allowance for the coordinates.
_SAMPLE_STARTS = 12
#: More coordinates tend to bring more local maxima.
_SAMPLE_STARTS_A_COORDINATE = 4

#: The first round has a generation of mutants for each so many coordinates.
_COORDINATES_A_GENERATION = 6
#: It has at least this many, at the usual effort.
_FEWEST_GENERATIONS = 3
#: It has at most this many. Any later round may have that many, since the first has shown the problem to be hard.
_MOST_GENERATIONS = 12
#: The rounds end when this many starts have reached the best maximum.
_ENOUGH_HITS = 2
#: Rough profiles have so many maxima that two often tie by chance, so they need this many.
_ENOUGH_HITS_IF_ROUGH = 3

#: For an estimate, all starts take up to so many steps, with successive halving.
_ESTIMATE_STEPS = 4
#: The first step already tells, since only the highest basin matters.
_ESTIMATE_HALVING = Halving(full_steps=1, share=0.6)
#: This many of the best starts then go on.
_ESTIMATE_FINALISTS = 6
#: They take up to so many further steps.
_ESTIMATE_FINAL_STEPS = 3


@dataclass(frozen=True)
class Effort:
    """How hard the maximiser tries."""

    #: The number of varied starts in a round, as a share of the usual. With none, the sample is taken to be dense
    #: enough to show every basin, and its local maxima are the starts.
    starts: float = 1.0
    #: The generations of mutants in a round, as a share of the usual number.
    generations: float = 1.0
    #: The most rounds. A further one is made only while too few starts agree.
    rounds: int = 1
    #: If false, the ascents are cut short. The values are then extrapolated, and the points need not be feasible.
    converges: bool = True


#: Local searches from the local maxima of a dense sample. It suits an NLP of one run with few inputs.
FROM_THE_SAMPLE = Effort(starts=0.0)
#: A quick estimate of the highest value.
ESTIMATE = Effort(starts=0.5, converges=False)
#: One round of basin hopping.
ONE_ROUND = Effort()


def maximise(
    nlp: BoxNLP,
    known: Array,
    sample: Pool,
    effort: Effort,
    control: SearchControl,
    *,
    further_starts: Array | None = None,
    is_proven: Callable[[Maxima], bool] | None = None,
) -> Maxima:
    """Return local maxima of the NLP, the best first, and how many starts reached the best.

    `known` holds good points of the NLP, which are starts, and around which further starts are sought. `sample` holds
    runs that have been solved already. For basin hopping, the objective must be in units of efficiency, as its
    thresholds are.
    Before a further round, `is_proven` may show by a bound that none is needed.
    """
    given = known if further_starts is None else np.vstack([known, further_starts])
    if not effort.starts:
        starts = np.vstack([given, starts_from_sample(nlp, sample, len(known)), axis_maxima(nlp, known)])
        return _from_each(nlp, without_near_duplicates(nlp.cube, starts, len(known)), control)

    starts = np.vstack([given, varied_starts(nlp, sample, effort.starts, control.random)])
    if not effort.converges:
        return _estimate(nlp, starts, control)

    usual_generations = np.clip(nlp.cube.width // _COORDINATES_A_GENERATION, _FEWEST_GENERATIONS, _MOST_GENERATIONS)
    maxima = hop_basins(nlp, starts, round(effort.generations * int(usual_generations)), control)
    for _ in range(effort.rounds - 1):
        if not len(maxima.points) or _has_enough_hits(nlp, maxima) or control.deadline.has_passed:
            break
        if is_proven is not None and is_proven(maxima):
            break
        starts = varied_starts(nlp, sample, effort.starts, control.random)
        further = hop_basins(nlp, starts, round(effort.generations * _MOST_GENERATIONS), control, is_hard=True)
        maxima = _combine(maxima, further)
    return maxima


def starts_from_sample(nlp: BoxNLP, sample: Pool, known: int) -> Array:
    """Return the local maxima of a dense sample that are starts, beside so many `known` points."""
    return sample_maxima(nlp, sample, _SAMPLE_STARTS + _SAMPLE_STARTS_A_COORDINATE * nlp.cube.width + known)


def _has_enough_hits(nlp: BoxNLP, maxima: Maxima) -> bool:
    """Return whether the stopping rule is met."""
    if is_rough(nlp.box, nlp.to_runs(maxima.points[:1])):
        return maxima.hits >= _ENOUGH_HITS_IF_ROUGH
    # A profile of few phases is reached by shifting switches, whatever the start, so a single hit is the rule. On the
    # heaters and on Pyomo.DoE's reactor, further rounds doubled the cost and never gained.
    return bool(nlp.box.sequences) or maxima.hits >= _ENOUGH_HITS


def _from_each(nlp: BoxNLP, starts: Array, control: SearchControl) -> Maxima:
    """Maximise to convergence from every start."""
    points, values = maximise_locally(nlp, starts, control)
    return Maxima.ranked(points, values, int(is_as_good(values).sum()), len(starts))


def _estimate(nlp: BoxNLP, starts: Array, control: SearchControl) -> Maxima:
    """Take a few steps from each start. Each ascent is assumed to have as much left to gain as its last steps did."""
    screened = projected_gradient(nlp, starts, _ESTIMATE_STEPS, 1.0, control, _ESTIMATE_HALVING)
    best = largest(screened.merits, _ESTIMATE_FINALISTS)
    best = best[np.isfinite(screened.merits[best])]
    if not len(best):
        return Maxima(starts[:0], np.zeros(0), 0, len(starts))
    final = projected_gradient(nlp, screened.points[best], _ESTIMATE_FINAL_STEPS, screened.step_lengths[best], control)
    values = final.merits + (final.merits - screened.merits[best]).clip(0)
    return Maxima.ranked(final.points, values, int(is_as_good(values).sum()), len(starts))


def _combine(first: Maxima, second: Maxima) -> Maxima:
    """Return the maxima of two independent rounds. A round's hits count only if it has reached the best of both."""
    best_value = max(first.best_value, second.best_value)
    hits = sum(maxima.hits for maxima in (first, second) if maxima.best_value >= best_value - AS_GOOD)
    points = np.vstack([first.points, second.points])
    return Maxima.ranked(points, np.append(first.values, second.values), hits, first.starts + second.starts)
