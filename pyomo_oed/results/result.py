"""`Result`: a design, with the proof of how good it is and the precision that it promises."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..criteria.goal import Goal
from ..criteria.labels import positions
from ..errors import InputError, UnidentifiableError, listing, real_number
from ..hints import FilePath
from ..interrupt import interruptible
from ..models.model import Model
from ..plant.predictions import Points
from ..reportable import Reportable
from .analysis import ROUNDING_OF_RUNS, covariance_after, prediction_errors, runs_beside_prior, variance_shares
from .goal import runs_for_goal
from .monte_carlo import monte_carlo_table
from .order.changeovers import Changeover
from .record import Record
from .risk import risk_of
from .run_sheet import as_table, make_run_sheet
from .saved import RESULT_FORMAT
from .summary import summary_of
from .whole_blocks import require_whole_blocks, up_to_whole_blocks


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record, Reportable):
    """A design, with the proof of how good it is. Printing it gives a summary in words.

    `DesignProblem.solve`, `DesignProblem.exact`, `DesignProblem.evaluate` and `load` return one; it is not created
    directly. Its attributes cannot be set; copy a table before you edit it, since the methods read it.

    Attributes
    ----------
    design : pandas.DataFrame
        A row for each experiment to run: its inputs, its share ``weight`` of the new runs, and for a plan its ``runs``.
        Any other columns of a table of candidates come last. With `Blocks`, a first column numbers those, and each has
        a row for each of its different experiments. For a `JointModel`, the first column is the ``rig``, and an input
        is NaN on a rig that has it not.
    samples : pandas.DataFrame or None
        With `Sampling`, a row for each sample: its ``experiment``, which is a row of ``design``, its time, and its
        ``sensor``. The time is then no column of ``design``.
    efficiency : float
        A lower bound, from 0 to 1, against the optimal shares. At 0.8, the optimal design would tell as much from 80 %
        of the runs. Earlier runs and a prior count on both sides, so where they tell most, any design is efficient. For
        a robust design it is against the robust optimum; see ``scenario_efficiency``.
    certified : bool
        The bounds are proven: the algorithm converged, every candidate of a finite space was solved and scanned, and
        the sensitivities passed their audit, a comparison with differences of the predictions. Those from a cache
        passed it when they were stored. On a `Box` it is never true.
    converged : bool
        The stopping rule was met. For an evaluated design: it is optimal to an efficiency of 0.999999.
    criterion : str
        The criterion's name.
    value : float
        The criterion's score of ``information``; lower is better. For a robust design it covers all scenarios.
    gap : float
        An upper bound on the distance of ``value`` from the least that any design reaches.
    information : pandas.DataFrame
        The mean Fisher information of one run, at the nominal parameters. It includes earlier runs, and that of a
        prior divided by the number of runs. Its inverse, divided by that number, is the covariance matrix of the fitted
        parameters.
    excluded : pandas.DataFrame
        The candidates that were left out, each with its ``reason``. On a `Box`, those among its first samples.
    scenario_efficiency : pandas.Series or None
        For a robust design, its efficiency in each scenario against that scenario's own optimum.
    iterations : int
        The number of times that weights were solved for.
    history : pandas.DataFrame
        For each ``iteration``: the ``value`` and ``gap``, the ``points`` in the working set, those in the ``support``,
        the candidates ``scanned``, and the ``seconds`` so far. The gap is NaN after a partial scan.
    """

    def precision(self, runs: int | None = None) -> pd.DataFrame:
        """Predict the standard errors of the parameters, once the runs are made and fitted.

        They come from the model linearised at the nominal parameters, so they are reliable when they are small.

        Parameters
        ----------
        runs : int, optional
            The number of runs in all, earlier ones included, in this design's proportions. By default, as planned. A
            prior counts once, whatever the number. Where blocks share a random effect, the new runs must fill them.

        Returns
        -------
        pandas.DataFrame
            By parameter: its ``nominal`` value, its ``standard_error`` in its own units, and the ``relative_error``,
            where 0.05 means 5 %. The error is infinite for a parameter that the design cannot estimate.

            With random effects, drift or a prior, further columns give the share of the parameter's variance that comes
            from each source, and sum to one: ``noise of c`` and ``drift of c`` for an output or a sensor ``c``,
            ``variation of T`` for a random effect on ``T``, and ``prior``. A source with the share 0.8 is worth
            improving: making it 1 % smaller makes the standard error 0.8 % smaller.

        Raises
        ------
        InputError
            If ``runs`` is not positive, does not fill the blocks, or is left out for a design that has shares only.
        """
        require_whole_blocks(self, runs)
        return self._precision(runs)

    def _precision(self, runs: int | None) -> pd.DataFrame:
        nominal = np.array(self._facts.nominal)
        errors = np.sqrt(np.diag(covariance_after(self._facts, runs)))
        with np.errstate(divide="ignore"):
            table = {"nominal": nominal, "standard_error": errors, "relative_error": errors / np.abs(nominal)}
        return pd.DataFrame(table | variance_shares(self._facts, runs), index=self.information.index)

    @interruptible
    def prediction_error(self, points: Points, *, model: Model | None = None, runs: int | None = None) -> pd.DataFrame:
        """Predict the standard errors of a model's predictions, once the runs are made and fitted.

        They are the errors that the parameters cause, to first order, without the noise of a new measurement.

        Parameters
        ----------
        points : Grid, DataFrame or dict of columns
            The inputs at which to predict, a row each.
        model : ProcessModel or FunctionModel, optional
            Another model, such as the plant's, that shares parameters by name. By default, the laboratory's.
        runs : int, optional
            The number of runs in all, earlier ones included, in this design's proportions. By default, as planned.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with its inputs as the index, and a column for each output, in that output's units.
            The error is infinite for a prediction that the design cannot estimate.

        Raises
        ------
        InputError
            If the points do not fit the model; if ``runs`` is not positive, or is left out for a design that has shares
            only; or if ``model`` is left out for a result that was loaded.
        ModelError
            If the model cannot be solved at a point.
        UnidentifiableError
            If ``model`` has a parameter that the laboratory's has not.

        Warns
        -----
        OEDWarning
            If the slopes fail their audit, or a parameter of ``model`` is far from the laboratory's and lacks units.
        """
        require_whole_blocks(self, runs)
        return prediction_errors(self, points, model, runs)

    @interruptible
    def risk(self, under: object = None) -> pd.DataFrame:
        """Show how near each run comes to each limit, and its chance of breaking it.

        The limits are those of `Safety`: the model's own to the end of its horizon, even for a run that is to be
        stopped earlier, and at each sample ``where=`` and ``constraints=``. The model's random effects count too. The
        chances come from at least 4,096 draws that had no part in choosing the runs, or from all rows of a table.

        Parameters
        ----------
        under : Prior, Fit or DataFrame, optional
            How uncertain the parameters are, as for `Safety`. By default, what the problem's ``safety`` says; without
            that, its ``prior``, or else its ``scenarios``.

        Returns
        -------
        pandas.DataFrame
            A row for each ``experiment``, which is a row of ``design``, and each ``limit``. The ``margin`` is the least
            slack at the nominal parameters, in the limit's own units; it is NaN for a ``where=`` that is more than
            comparisons. The ``chance`` is that of breaking the limit, and ``chance_of_any`` that of the run being
            unsafe in any way; both are NaN if nothing is said to be uncertain. Draws at which the model cannot be
            solved count as unsafe, and have a row ``the model fails``.

        Raises
        ------
        InputError
            If ``under`` does not fit the model's parameters, or a random effect on the process is free. Also if the
            result has no model, as after `load`, unless it was planned with a `Safety` and ``under`` is left out.
        """
        return risk_of(self, under)

    @interruptible
    def monte_carlo(self, count: int, *, seed: int = 0) -> pd.DataFrame:
        """Simulate the runs and fit them many times, to see whether the errors of `precision` hold.

        The truth is the model at its nominal parameters, and each fit begins there, with the stated errors and the
        model's bounds. Earlier runs are simulated too. A prior counts as an earlier measurement: its mean is drawn anew
        each time, around the truth and with its own spread.

        Parameters
        ----------
        count : int
            The number of simulated campaigns. 1,000 give an error to about 2 % of itself.
        seed : int, default 0
            The same seed gives the same table.

        Returns
        -------
        pandas.DataFrame
            By parameter, in its own units: the ``promised_error`` of `precision`; the ``real_error``, which is the root
            mean square of the estimates' misses; their mean, the ``bias``; and the ``coverage``, which is the share of
            all campaigns whose 95 % limits hold the truth. An estimate on a bound has no limits, and so covers nothing.

            ``failed`` counts the campaigns without an estimate. They lower the coverage, and are no part of the error
            and the bias. ``real_error_se``, ``bias_se`` and ``coverage_se`` are the chance errors of the figures.

        Raises
        ------
        InputError
            If ``count`` is no positive whole number; or if the design has weights only, was loaded, or comes from
            `DesignProblem.from_jacobians`.

        Warns
        -----
        OEDWarning
            If more than 5 % of the campaigns fail, for a parameter that has a finite promised error.

        Examples
        --------
        >>> def decay(x, theta):
        ...     return np.exp(-theta["k"] * x["t"])
        >>> model = oed.FunctionModel(decay, inputs=["t"], parameters={"k": 1}, noise=0.1)
        >>> plan = oed.DesignProblem(model, oed.Grid({"t": [0.5, 1, 2]})).exact(2)
        >>> plan.monte_carlo(1000).loc[:, :"failed"].round(2)
           promised_error  real_error  bias  coverage  failed
        k            0.19        0.21  0.03      0.96       0
        """
        return monte_carlo_table(self, count, seed)

    def correlation(self) -> pd.DataFrame:
        """Predict the correlations of the estimates.

        Returns
        -------
        pandas.DataFrame
            Labelled by parameter on both sides. A value near 1 or −1 means that the data can hardly tell those two
            apart. It is NaN for a parameter that the design cannot estimate.
        """
        # Only beside a prior does the number of runs matter.
        matrix = covariance_after(self._facts, 1 if self._facts.prior_root is None else None)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(matrix))
            return pd.DataFrame(matrix / errors / errors[:, None], self.information.index, self.information.columns)

    @interruptible
    def runs_needed(self, relative_error: float | Mapping[str, float] | Goal | None = None) -> int:
        """Count the runs that a wanted precision takes, in this design's proportions.

        Parameters
        ----------
        relative_error : float, dict or Goal, optional
            The largest standard error to accept, as a share of the nominal value: 0.05 means 5 %. One number holds for
            all parameters, and a dict by name for those that it lists. A `Goal` has absolute errors, also of
            predictions. By default, the Goal for which the design was made.

        Returns
        -------
        int
            The number of runs in all, earlier ones included. A prior counts once, whatever the number. With `Blocks`,
            the new runs fill whole blocks; or, if those differ in size and share a random effect, whole repeats of the
            plan.

            For a Goal, the earlier runs count once too, and only the new ones are scaled: subtract the earlier runs to
            see how many are still to make. For a share, all runs are scaled together, as in `precision`.

        Raises
        ------
        InputError
            If a share is not above 0 and at most 1, a name is unknown, or a parameter has no nonzero nominal value.
        UnidentifiableError
            If this design cannot estimate one of the parameters, or leaves it to a prior that is too wide.
        """
        if relative_error is None or isinstance(relative_error, Goal):
            return runs_for_goal(self, relative_error)
        names = list(self.information.index)
        reached = self._precision(1)
        wanted = dict(relative_error) if isinstance(relative_error, Mapping) else dict.fromkeys(names, relative_error)
        goals = np.array([real_number(goal, "relative_error") for goal in wanted.values()])
        if not len(goals) or (goals <= 0).any() or (goals > 1).any():
            raise InputError("relative_error is a fraction above 0 and at most 1: 0.05 means 5 %.")
        reached = reached.iloc[positions(wanted, names, "relative_error")]
        if inestimable := list(reached.index[np.isinf(reached["standard_error"])]):
            raise UnidentifiableError(
                f"This design cannot estimate {listing(inestimable)}, however many runs are made.", inestimable
            )
        if unscaled := list(reached.index[~np.isfinite(reached["relative_error"])]):
            raise InputError(
                f"{listing(unscaled)} has no nonzero nominal value, so no relative error. Name the others in a dict."
            )
        if self._facts.prior_root is not None:
            return up_to_whole_blocks(self, self._runs_beside_prior(reached["nominal"].abs() * goals))
        runs = ((reached["relative_error"] / goals) ** 2).max()  # Errors fall with the square root of the runs.
        return up_to_whole_blocks(self, max(1, int(np.ceil(runs * (1 - ROUNDING_OF_RUNS)))))

    def _runs_beside_prior(self, errors: pd.Series) -> int:
        """Return the fewest runs that, with the prior, give these standard `errors`."""
        names = list(self.information.index)
        needed = {name: runs_beside_prior(self._facts, names.index(name), error) for name, error in errors.items()}
        if unreached := [name for name, runs in needed.items() if runs is None]:
            raise UnidentifiableError(
                f"However many runs are made in these proportions, {listing(unreached)} will not be that precise: the "
                "runs cannot determine it without the prior, which is too wide. Plan more runs, so that they differ.",
                unreached,
            )
        return max(runs for runs in needed.values() if runs is not None)

    def run_sheet(
        self,
        path: FilePath | None = None,
        *,
        seed: int = 0,
        order: Changeover | Mapping[str, Changeover] | None = None,
        separate_online: bool = False,
        rig: str | None = None,
    ) -> pd.DataFrame:
        """List the runs for the laboratory, in random order so that a drift cannot pass for an effect.

        Parameters
        ----------
        path : str or Path, optional
            A ``.csv`` or ``.xlsx`` file to write. `read_table` reads it back.
        seed : int, default 0
            Another seed gives another order. With `order`, it chooses among equally cheap ones.
        order : callable or dict, optional
            ``order(a, b)`` gives the cost of going from run `a` to run `b`, or ``math.inf`` to forbid that. Each is a
            mapping of the run's inputs and of the candidates' other columns. With `Sampling`, the time is the run's
            length, and ``"sensor"`` has the names of its sensors. The sheet then has the cheapest order: exactly for
            up to 16 runs and for many more with repeats or blocks, and otherwise the best that a search finds. A
            drift in time can then pass for an effect. Each rig of a `JointModel` has its own order, and a dict
            gives a function for each.
        separate_online : bool, default False
            Gives each online sensor a sheet of its own in the ``.xlsx`` file. `read_table` joins the sheets again.
            The table that is returned still has all readings.
        rig : str, optional
            For a `JointModel`, list only the runs on this rig, with the numbers that they have among all. By default,
            all are listed with a column ``rig``, and a workbook has a sheet for each.

        Returns
        -------
        pandas.DataFrame
            A row for each new run: its number ``run``, its inputs, an empty column for each output, and the ``units``
            if the model has any. With `Sampling`, a row for each sample, in the order of time within its run; and
            with sensors, its ``sensor`` and what that ``reads``. Other columns of a table of candidates follow the
            inputs. Levels that a file would change, such as ``"01"`` or a date, are stated in a last column,
            ``exact levels``. With `Blocks`, a column beside ``run`` numbers them; the runs of each stay together,
            and a smaller block is last. If some run keeps a limit of the model only by ending at its last reading, a
            column ``stop`` says so, as in "stop at t = 50".

            With `order`, ``attrs["order"]`` is a dict of the ``"cost"``, the mean ``"random_cost"`` of a random order,
            whether the order is ``"proven"`` to be the cheapest, and a ``"note"`` that says this in words. The note is
            also logged, and stands on the sheet ``notes`` of a workbook.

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
        return make_run_sheet(self, path, seed, order, separate_online, rig)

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
        RESULT_FORMAT.write(self, path)

    def _as_table(self) -> pd.DataFrame:
        """Return the table that stands for this result where a function takes runs."""
        return as_table(self)

    def __repr__(self) -> str:
        return summary_of(self).text()

    def _repr_html_(self) -> str:
        return summary_of(self).html()
