"""The blocks of the user's own runs: how often each is made, and whether they keep to the problem's `Blocks`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..errors import InputError, listing, warn
from ..fitting.measurements import distinct_settings
from ..models.block_levels import NO_BLOCK
from ..models.blocks import BlockRules
from ..models.observations import Observations

#: An experiment's number of runs in a block may miss a whole number by this much, since people round weights.
_ROUNDED_WEIGHTS = 0.05
#: A message names at most this many blocks.
_MOST_NAMED = 4


def runs_by_block(observations: Observations) -> pd.DataFrame:
    """Return a row for each run that is made in a known block: its ``block``, its ``count`` and its first ``row``."""
    assert observations.blocks is not None
    ids = observations.blocks.ids
    table = pd.DataFrame({"run": _run_ids(observations), "block": ids, "count": observations.counts})
    table = table.assign(row=np.arange(len(table)))
    return table[(ids != NO_BLOCK) & (observations.counts > 0)].drop_duplicates(["run", "block"])


def _run_ids(observations: Observations) -> Ids:
    """Return the run of each row. Without a `Sampling`, several rows may share one all the same."""
    ids = observations.run_ids.copy()
    if observations.sharing_ids is not None:
        ids[observations.used] = len(ids) + observations.sharing_ids
    return ids


def has_all_blocks(observations: Observations, rules: BlockRules) -> bool:
    """Say whether the block of every run is known."""
    blocks = observations.blocks
    return blocks is not None and blocks.name == rules.name and NO_BLOCK not in blocks.ids[observations.counts > 0]


def in_full_blocks(observations: Observations, rules: BlockRules, what: str) -> Observations:
    """Return a design of weights with how often each block is made, given that each is full.

    The weights within a block say how often it repeats each experiment, so they must stand for whole runs.
    """
    blocks = observations.blocks
    if observations.whole or blocks is None or not has_all_blocks(observations, rules):
        return observations
    runs = runs_by_block(observations)
    block_counts = np.bincount(runs["block"], runs["count"], len(blocks.labels)) / rules.size
    is_made = observations.counts > 0
    of_rows = np.where(is_made, block_counts[blocks.ids], 1.0)
    repeats = observations.counts / of_rows
    whole = np.maximum(np.round(repeats), is_made)
    is_wrong = np.abs(repeats - whole) > _ROUNDED_WEIGHTS
    if is_wrong.any():
        raise InputError(
            f"In {what}, the weights of {rules.name} {blocks.labels[blocks.ids[is_wrong.argmax()]]} do not divide its "
            f"{rules.size} runs into whole ones. Give each row the block's share of all blocks, times the row's number "
            f"of runs in the block, over {rules.size}; or list whole runs."
        )
    return replace(observations, counts=whole * of_rows, blocks=replace(blocks, counts=block_counts))


def _sizes(observations: Observations) -> pd.Series:
    """Return the number of runs in each block that has any, by its label."""
    blocks = observations.blocks
    assert blocks is not None
    totals = runs_by_block(observations).groupby("block")["count"].sum()
    sizes = np.round(totals.to_numpy() / blocks.counts[totals.index]).astype(int)
    return pd.Series(sizes, [blocks.labels[i] for i in totals.index])


def _varying_inputs(observations: Observations, rules: BlockRules) -> dict[str, list[str]]:
    """Return, for each shared input that has several values in some blocks, the labels of those."""
    blocks = observations.blocks
    assert blocks is not None
    rows = np.flatnonzero((observations.counts > 0) & (blocks.ids != NO_BLOCK))
    varying = {}
    for name in rules.shared:
        if name in observations.settings:
            _, value_ids = distinct_settings(observations.settings[[name]].iloc[rows])
            values = pd.Series(value_ids).groupby(blocks.ids[rows]).nunique()
            varying[name] = [blocks.labels[i] for i in values.index[values > 1]]
    return {name: labels for name, labels in varying.items() if labels}


def refuse_reused_numbers(observations: Observations, rules: BlockRules, what: str) -> None:
    """Refuse a block that has too many runs, and in several places of the table, as where sheets were joined."""
    blocks = observations.blocks
    if blocks is None or blocks.name != rules.name:
        return
    runs = runs_by_block(observations)
    ids = runs.loc[runs["row"].isin(observations.used), "block"].to_numpy()  # A fit has put its lost runs last.
    stretches = np.bincount(ids[np.diff(ids, prepend=NO_BLOCK) != 0], minlength=len(blocks.labels))
    sizes = _sizes(observations)
    for label, size in sizes[sizes > rules.size].items():
        if stretches[blocks.labels.index(label)] > 1:
            raise InputError(
                f"In {what}, {rules.name} {label} comes in several places and has {size} runs, though a {rules.name} "
                f"has {rules.size}, as where two sheets were joined. Runs with one number share their errors, so give "
                f"each {rules.name} its own. If these runs were made together, sort the table by {rules.name!r}."
            )


def warn_of_large_blocks(observations: Observations, rules: BlockRules, what: str) -> None:
    """Warn of earlier blocks with more runs than a block has, which may be two blocks with one number."""
    if observations.blocks is None or observations.blocks.name != rules.name:
        return
    refuse_reused_numbers(observations, rules, what)
    sizes = _sizes(observations)
    if len(large := sizes[sizes > rules.size]):
        warn(
            f"In {what}, {_named(large, rules)}, though a {rules.name} has {rules.size}. Runs with one number count as "
            f"one {rules.name}. If sheets were joined, give each {rules.name} its own number."
        )


def refuse_divided_runs(observations: Observations, rules: BlockRules, what: str) -> None:
    """Refuse a design in which one run lies in two blocks."""
    if runs_by_block(observations)["run"].duplicated().any():
        raise InputError(
            f"In {what}, rows with one number in the column 'run' have different numbers in {rules.name!r}. Number the "
            f"runs through the whole table, and not within each {rules.name}."
        )


def breach_of_blocks(observations: Observations, rules: BlockRules) -> str | None:
    """Return the warning for a design that the problem's blocks would not allow, or None if it keeps to them."""
    if not has_all_blocks(observations, rules):
        if not rules.shared:
            return None
        return (
            f"The design does not say to which {rules.name} each run belongs, so it may break the rule that a "
            f"{rules.name} has one value of {listing(rules.shared, _MOST_NAMED)}. Add a column {rules.name!r}."
        )
    faults = []
    sizes = _sizes(observations)
    if (sizes > rules.size).any() or (sizes < rules.size).sum() > 1:
        faults.append(f"{_named(sizes[sizes != rules.size], rules)}, where all but one must have {rules.size}")
    varying = _varying_inputs(observations, rules)
    if varying:
        labels = dict.fromkeys(label for labels in varying.values() for label in labels)
        inputs = listing(varying, _MOST_NAMED)
        faults.append(f"{rules.name} {listing(labels, _MOST_NAMED)} has several values of the shared {inputs}")
    if not faults:
        return None
    return (
        f"The design does not keep to the blocks: {'; and '.join(faults)}. It counts as it stands, and its efficiency "
        "is against the best design that keeps to them."
    )


def _named(sizes: pd.Series, rules: BlockRules) -> str:
    """Return the sizes of some blocks in words."""
    return listing((f"{rules.name} {label} has {size} run(s)" for label, size in sizes.items()), _MOST_NAMED)


def has_smaller_blocks(observations: Observations, rules: BlockRules) -> bool:
    """Say whether any block is known not to be full."""
    return has_all_blocks(observations, rules) and bool((_sizes(observations) < rules.size).any())
