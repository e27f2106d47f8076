"""`DiscriminationResult`: a T-optimal design, which tells models apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, real_number
from ..hints import FilePath
from ..reportable import Reportable
from .discrimination_record import DiscriminationRecord, runs_by_pair
from .discrimination_summary import summary_of
from .order.changeovers import Changeover
from .run_sheet import as_table, make_run_sheet
from .saved import DISCRIMINATION_FORMAT


@dataclass(frozen=True, eq=False, repr=False)
class DiscriminationResult(DiscriminationRecord, Reportable):
    """A design that tells models apart, from a `DiscriminationProblem`. Print it for a summary.

    Attributes
    ----------
    design : pandas.DataFrame
        A row for each experiment: its inputs, its ``weight``, and for a plan its ``runs``.
    samples : pandas.DataFrame or None
        With `Sampling`, a row for each sample: its ``experiment``, which is a row of ``design``, its time, and its
        ``sensor``. The time is then no column of ``design``.
    separation : float
        T, higher is better: the squared difference between the reference and the rival that fits it best, in units of
        the noise, in the mean of all runs, earlier ones included. A run counts the sum over its samples. With
        several pairs, their mean.
    bound : float
        No design in the space, within the budgets and ``max_repeats``, has a larger separation.
    efficiency : float
        ``separation / bound``, but at most 1.
    converged : bool
        Whether the optimal weights were found to within 0.01 %. For an evaluated design: whether it is optimal to
        within 0.02 %, and keeps to the budgets.
    certified : bool
        Whether ``efficiency`` is proven: the space is finite, every candidate was solved, the algorithm converged, and
        each rival is linear in its parameters, so that no better refit exists.
    iterations : int
        How often the space was scanned.
    pairs : pandas.DataFrame
        A row for each ``reference`` and ``rival``: their ``separation``, whether the rival is proven ``linear``, and
        its refitted ``parameters`` as a dict.
    excluded : pandas.DataFrame
        The candidates that were left out, each with its ``reason``.
    """

    def runs_needed(self, power: float = 0.9, *, level: float = 0.05) -> int:
        """Find how many runs it takes to reject each wrong model.

        The test is that of lack of fit, with the noise as stated. The rival is fitted to the mean of each experiment's
        repeats, and its weighted squares are compared with χ² for as many degrees of freedom as there are such
        means, less its parameters.

        Parameters
        ----------
        power : float, default 0.9
            The chance of rejecting a rival, if the reference is true at its nominal parameters.
        level : float, default 0.05
            The test's chance of rejecting a model that is true.

        Returns
        -------
        int
            The number of runs in all, earlier ones included, with the new ones in this design's proportions.

        Raises
        ------
        InputError
            Unless 0 < ``level`` < ``power`` < 1; or if this design cannot reject some rival.
        """
        power = real_number(power, "power")
        level = real_number(level, "level")
        if not 0 < level < power < 1:
            raise InputError(f"power and level are chances, with 0 < level < power < 1, not {power:g} and {level:g}.")
        needed = runs_by_pair(self, power, level)
        if None in needed:
            row = self.pairs.iloc[needed.index(None)]
            raise InputError(
                f"These runs cannot reject {row['rival']} if {row['reference']} is true, however often they are made. "
                "Design for those two models alone."
            )
        return int(np.max(np.array(needed)))

    def run_sheet(
        self,
        path: FilePath | None = None,
        *,
        seed: int = 0,
        order: Changeover | None = None,
        separate_online: bool = False,
    ) -> pd.DataFrame:
        """List the runs for the laboratory, in random order, as `Result.run_sheet` does.

        Parameters
        ----------
        path : str or Path, optional
            A ``.csv`` or ``.xlsx`` file to write. `read_table` reads it back.
        seed : int, default 0
            Another seed gives another order. With `order`, it chooses among equally cheap ones.
        order : callable, optional
            ``order(a, b)`` gives the cost of going from run `a` to run `b`, each a mapping of its inputs. The sheet
            then has the cheapest order, and ``attrs["order"]`` says what that saves and risks.
        separate_online : bool, default False
            Gives each online sensor a sheet of its own in the ``.xlsx`` file. `read_table` joins the sheets again.

        Returns
        -------
        pandas.DataFrame
            A row for each new run: its number ``run``, its inputs, and an empty column for each output. With
            `Sampling`, a row for each sample. If some run keeps a limit only by ending at its last reading, a column
            ``stop`` says when.

        Raises
        ------
        InputError
            If the design has no whole runs, the seed is negative or no integer, or the file cannot be written. If
            `order` fails, returns no number or forbids every order; or if `separate_online` gets no ``.xlsx`` path.

        Warns
        -----
        OEDWarning
            If a file at ``path`` held more than this package wrote. It is kept as, say, ``runs.kept-1.csv``.
        """
        return make_run_sheet(self, path, seed, order, separate_online)

    def save(self, path: FilePath) -> None:
        """Write the result as JSON, which `load` reads back exactly, in this release and every later one.

        Parameters
        ----------
        path : str or Path
            The file to write.

        Raises
        ------
        InputError
            If the file cannot be written, or an input has a level that JSON cannot hold.

        Warns
        -----
        OEDWarning
            If a file at ``path`` held more than this package wrote. It is kept as, say, ``plan.kept-1.json``.
        """
        DISCRIMINATION_FORMAT.write(self, path)

    def _as_table(self) -> pd.DataFrame:
        """Return the table that stands for this result where a function takes runs."""
        return as_table(self)

    def __repr__(self) -> str:
        return summary_of(self).text()

    def _repr_html_(self) -> str:
        return summary_of(self).html()
