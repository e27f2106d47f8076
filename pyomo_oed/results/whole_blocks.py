"""The numbers of runs to which a design in blocks can be scaled.

Where the runs of a block share a random effect, a part of a block does not tell that part of its information: one run
beside a fixed effect tells nothing. So the mean information of a run holds only for blocks of the design's own sizes.
"""

from __future__ import annotations

import math
from fractions import Fraction

import pandas as pd

from ..errors import InputError, real_number
from .record import Designed, blocks_of, facts_of
from .rigs import records_by_rig


def block_sizes(record: Designed) -> pd.Series:
    """Return the number of runs in each block of a design, by its label. Weights are on full blocks."""
    blocks = blocks_of(record)
    assert blocks is not None
    if "runs" in record.design:
        return record.design.groupby(blocks.name, sort=False)["runs"].sum()
    return pd.Series(blocks.size, record.design[blocks.name].unique())


def _rigs_in_blocks(record: Designed) -> list[Designed]:
    return [own for own in records_by_rig(record).values() if blocks_of(own) is not None]


def _step(record: Designed) -> int:
    """Return the fewest runs by which the design can grow, with its blocks in the same proportions by size."""
    blocks = blocks_of(record)
    if rigs := _rigs_in_blocks(record):
        # Each rig's runs grow in proportion, and so all fill their blocks only in some repeats of the design.
        if "runs" not in record.design:
            return 1
        total = int(record.design["runs"].sum())
        fractions = [Fraction(_step(own) * total, int(own.design["runs"].sum())) for own in rigs]
        return math.lcm(*(fraction.numerator for fraction in fractions))
    if blocks is None:
        return 1
    if not blocks.effects:
        return blocks.size
    sizes = block_sizes(record)
    return int(sizes.sum()) // math.gcd(*sizes.value_counts())


def up_to_whole_blocks(record: Designed, runs: int) -> int:
    """Return the least number from `runs` on whose new runs fill blocks like the design's."""
    new_runs = runs - facts_of(record).previous_runs
    return runs if new_runs <= 0 else runs + -new_runs % _step(record)


def require_whole_blocks(record: Designed, runs: int | None) -> None:
    """Refuse the user's number of runs in all, if the design's precision does not scale to it."""
    in_blocks = map(blocks_of, [record, *_rigs_in_blocks(record)])
    blocks = next((blocks for blocks in in_blocks if blocks is not None and blocks.effects), None)
    if runs is None or blocks is None or real_number(runs, "runs") <= 0:
        return
    enough = up_to_whole_blocks(record, math.ceil(runs))
    if enough != runs:
        raise InputError(
            f"runs={runs} does not fill blocks like this design's, and a smaller {blocks.name} does not tell in "
            f"proportion to its runs. The next number that does is {enough}. For any other, make a plan with exact."
        )
