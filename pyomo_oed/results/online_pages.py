"""Moving each online sensor's readings from a run sheet to a sheet of their own, which `read_table` joins again."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..errors import InputError
from ..summary import format_value
from ..tables.columns import READS, SENSOR
from ..tables.levels import EXACT_LEVELS, level_statements
from ..tables.references import SETTINGS_ELSEWHERE, reference_to
from ..tables.sheets import RUN
from ..tables.source import folded
from ..tables.statements import UNITS, statement
from .carried import without_carried
from .record import Designed, facts_of, sampling_of
from .sheet_files import MAIN_PAGE, NOTES_PAGE

#: Excel takes none of these characters in a sheet's title.
_NOT_IN_A_TITLE = re.compile(r"[\[\]:*?/\\'\"\x00-\x1f]")
#: Excel's titles have up to 31 characters, of which some stay free for a number.
_LONGEST_TITLE = 27
#: No sensor's sheet gets these titles. Excel keeps the last for itself.
_TAKEN = (MAIN_PAGE, NOTES_PAGE, "history")


def split_online(
    record: Designed, sheet: pd.DataFrame, main_title: str = MAIN_PAGE, taken: Iterable[str] = ()
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the tables of the workbook by their titles, and the notes that say how to fill them in.

    A sensor's sheet has only what changes along a run. So each setting stands in one place, on the main sheet. No
    sensor's sheet gets a title that is `taken`.
    """
    sampling = sampling_of(record)
    if record.samples is None or sampling is None or sampling.time is None or not sampling.online:
        return {main_title: sheet}, []
    time = sampling.time
    if any(folded(name) == RUN for name in [*record.design, time, *facts_of(record).outputs]):
        raise InputError(
            f"separate_online=True needs the column {RUN!r} for the numbers of the runs, but the model has a quantity "
            "of that name. Rename it, or leave the option out."
        )
    by_sample = [time, *record.samples.columns[record.samples.columns.get_loc(SENSOR) + 1 :]]
    inputs = without_carried(record.design).columns
    is_online = sheet[SENSOR].isin(sampling.online)
    main = sheet.astype(object)
    if EXACT_LEVELS in sheet:
        by_run = sheet.drop(columns=[*by_sample, SENSOR, READS, UNITS, EXACT_LEVELS], errors="ignore")
        main[EXACT_LEVELS] = main[EXACT_LEVELS].mask(is_online, _stated_levels(by_run, inputs))
    pages = {}
    notes = []
    for sensor, title in page_titles(sampling.online, taken).items():
        is_read = sheet[SENSOR] == sensor
        page = sheet[[RUN, time, *sampling.outputs[sensor], *by_sample[1:]]]
        units = statement({name: unit for name, unit in facts_of(record).units.items() if name in page})
        page = page.assign(**{UNITS: units or None, EXACT_LEVELS: _stated_levels(sheet[by_sample], inputs)})
        pages[title] = page[is_read].drop(columns=[name for name in (UNITS, EXACT_LEVELS) if page[name].isna().all()])
        pages[title][SETTINGS_ELSEWHERE] = None
        ends = sheet[is_read].groupby(RUN)[time].transform("max").tolist()
        main.loc[is_read, by_sample] = None
        main.loc[is_read, time] = [reference_to(title, format_value(end)) for end in ends]
        main.loc[is_read, sampling.outputs[sensor]] = reference_to(title)
        notes.append(
            f'The readings of {sensor} go on the sheet "{title}". They may have other times than planned, and more '
            f"rows; {time} counts from the start of each run, and every row needs its number under {RUN}. Correct a "
            f'setting on the sheet "{main_title}", in all rows of its run. Keep the names of the sheets.'
        )
    return {main_title: main.iloc[_main_rows(sheet, is_online, time)], **pages}, notes


def _stated_levels(table: pd.DataFrame, inputs: Iterable[str]) -> pd.Series:
    """Return the cells that state the levels of these columns alone. They are empty if none needs it."""
    return pd.Series(level_statements(table, list(inputs)), table.index, dtype=object)


def _main_rows(sheet: pd.DataFrame, is_online: pd.Series, time: str) -> list[int]:
    """Return the positions of the samples by hand, and of one reading for each run and online sensor.

    That stands above the run's samples if the sensor's reading of one time does, since the reader keeps such ties.
    """
    by_hand = (~is_online).astype(int)
    precedes_sample = by_hand.iloc[::-1].groupby([sheet[RUN], sheet[time]]).cumsum().sort_index() > 0
    is_above = precedes_sample.groupby([sheet[RUN], sheet[SENSOR]]).transform("any")
    places = np.where(is_online, np.where(is_above, -1, 1), 0)
    is_kept = ~(is_online & sheet.duplicated([RUN, SENSOR])).to_numpy()
    return [row for row in np.lexsort([places, sheet[RUN]]).tolist() if is_kept[row]]


def page_titles(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Return a title for the sheet of each sensor or rig: its name, as far as a workbook allows that."""
    titles: dict[str, str] = {}
    for name in names:
        stem = " ".join(_NOT_IN_A_TITLE.sub(" ", name)[:_LONGEST_TITLE].split()) or SENSOR
        title = stem
        number = 1
        while folded(title) in map(folded, (*_TAKEN, *taken, *titles.values())):
            number += 1
            title = f"{stem} {number}"
        titles[name] = title
    return titles
