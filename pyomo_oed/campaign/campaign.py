"""The public class `Campaign`, which joins the folder, the fit, the policy and the planner."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ..criteria.base import Criterion
from ..criteria.cvar import CVaR
from ..criteria.goal import Goal, checked_goal
from ..criteria.names import as_criterion
from ..design.options import AtLeast, plan_options
from ..errors import OEDError, warn, whole_number
from ..fitting.bounds import Bounds, BoundsLike
from ..fitting.result import Fit
from ..hints import FilePath, RowFunction, TableLike
from ..interrupt import interruptible
from ..models.blocks import Blocks
from ..models.effects import RUN
from ..models.model import Model, evaluator_of
from ..models.prior import Prior
from ..models.sampling import Sampling
from ..problem.spaces import Space
from ..reportable import Reportable, html_of
from ..reporting.markup import as_html
from ..safety.declaration import Safety
from ..spaces.budget import Budget
from ..sweep.pool import Workers
from .ledger.ledger import Ledger
from .progress import Outcome, Progress
from .report import page_of
from .settings import Settings, at_first_guess
from .sites import read_sites
from .state import State
from .summary import summary_of
from .tally import PURPOSES, SPENT


class Campaign(Reportable):
    """A loop that plans runs, takes their data, fits, and plans again, until a goal is met.

    `ask` gives the next runs, and `tell` takes them back with their measurements. The first runs are planned from the
    prior, and later ones from the fit to all data. Some are chosen to expose a wrong model, and the goal counts as met
    only if the model passes that test. The neighbourhood of runs that failed is avoided.

    The folder holds all runs. Creating the campaign again with the same folder resumes it, with any arguments changed.

    Parameters
    ----------
    folder : str or Path
        Where the campaign is kept. It is made if it does not exist. Only one process at a time can have it open.
    model : ProcessModel, FunctionModel or JointModel
        The model. The first guess is the prior's mean, and for parameters without a prior the nominal value.
    space : Grid, Box or DataFrame
        The experiments to choose from; for a `JointModel`, a dict of those by rig.
    goal : Goal
        The standard errors at which the campaign may stop.
    prior : Prior, optional
        What is known of the parameters already. It counts once, in every plan and fit.
    max_runs : int, optional
        The most runs to make, failed and pending ones included. By default, 1,000.
    where : callable, optional
        As for `DesignProblem`.
    scenarios : DataFrame, optional
        As for `DesignProblem`. They serve until there is a fit to draw from.
    sampling : Sampling, optional
        As for `DesignProblem` and `fit`.
    workers : int or dask.distributed.Client, optional
        As for `DesignProblem`.
    cache : str or Path, optional
        As for `DesignProblem`.
    cache_key : str, optional
        As for `DesignProblem`.
    blocks : Blocks, optional
        As for `DesignProblem`.
    safety : Safety, optional
        The probability with which each run must keep its limits. It holds under the latest fit. Until there is one
        that determines the parameters, and whenever that fails its test, it holds under ``under`` or the prior.
    criterion : str or Criterion, optional
        What the runs are chosen for, in place of the goal. The goal still decides when to stop.
    budgets : list of Budget, optional
        A ``total`` holds for all runs that the campaign asks for, at their planned cost; a ``mean``, for each sheet.
    max_repeats : int, optional
        The most runs of one experiment on one sheet, for the goal and for the checks each.
    robust : {"average", "worst"} or CVaR, optional
        As for `DesignProblem.exact`, over draws from the latest fit or else from the prior.
    time_limit : float, optional
        The seconds after which each single search ends, for a plan or for a fit.
    seed : int, default 0
        Another seed gives other draws, and the sheets another order.
    at_least : list of (str or Criterion, float), optional
        As for `DesignProblem.exact`. It does not bind the runs that check the model.
    bounds : dict, optional
        As for `fit`.
    starts : int, optional
        As for `fit`. A fit on which the campaign would stop gets at least eight.
    estimate_noise : bool or "each", default False
        As for `fit`. The campaign then repeats some runs, to tell the noise from a misfit.
    sd : dict, optional
        As for `fit`.
    logged : list of str, optional
        As for `fit`.
    loss : {"squares", "huber"}, default "squares"
        As for `fit`. Use ``"huber"`` if nobody looks at the data, since one bad reading otherwise fails the test.

    Raises
    ------
    InputError
        If an argument cannot be used, or the folder holds something else, or runs that do not fit the model.
    OEDError
        If another process has the campaign open, or the folder cannot be written.

    Warns
    -----
    OEDWarning
        If the model has changed since the folder was last opened. All data are then fitted with the new one.

    Examples
    --------
    >>> import tempfile
    >>> model = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 1}, noise=0.02)
    >>> truth = model.at({"k": 0.4})
    >>> grid = oed.Grid({"t": np.linspace(0.5, 10, 20)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with oed.Campaign(folder, model, grid, goal=oed.Goal({"k": 0.01})) as campaign:
    ...         while not campaign.done:
    ...             sheet = campaign.ask(4)
    ...             campaign.tell(truth.simulate(sheet, seed=len(campaign.data)))
    ...         print(campaign.status, campaign.fit.parameters.loc["k", "estimate"].round(1))
    goal met 0.4
    """

    @interruptible
    def __init__(
        self,
        folder: FilePath,
        model: Model,
        space: Space | Mapping[str, Space],
        *,
        goal: Goal,
        prior: Prior | None = None,
        max_runs: int | None = None,
        where: RowFunction | Mapping[str, RowFunction] | None = None,
        scenarios: TableLike | None = None,
        sampling: Sampling | Mapping[str, Sampling] | None = None,
        workers: Workers = None,
        cache: FilePath | None = None,
        cache_key: str | None = None,
        blocks: Blocks | Mapping[str, Blocks] | None = None,
        safety: Safety | None = None,
        criterion: str | Criterion | None = None,
        budgets: Sequence[Budget] = (),
        max_repeats: int | None = None,
        robust: str | CVaR | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        at_least: AtLeast = (),
        bounds: BoundsLike | None = None,
        starts: int | None = None,
        estimate_noise: bool | Literal["each"] = False,
        sd: Mapping[str, Any] | None = None,
        logged: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        loss: Literal["squares", "huber"] = "squares",
    ) -> None:
        parameters = evaluator_of(model).parameters
        parameter_bounds = Bounds.read(bounds, parameters)
        checked_plan = plan_options(1, budgets, max_repeats, time_limit, seed, at_least)
        self._settings = Settings(
            model=at_first_guess(model, prior, parameter_bounds),
            sites=read_sites(model, space, where, sampling, blocks),
            where=where,
            goal=checked_goal(goal, model),
            prior=prior,
            bounds=parameter_bounds,
            max_runs=None if max_runs is None else whole_number(max_runs, "max_runs"),
            criterion=None if criterion is None else as_criterion(criterion),
            safety=safety,
            scenarios=scenarios,
            robust=robust,
            budgets=tuple(checked_plan.budgets),
            at_least=at_least,
            seed=seed,
            problem_options={
                "sampling": sampling,
                "workers": workers,
                "cache": cache,
                "cache_key": cache_key,
                "blocks": blocks,
            },
            plan_options={"max_repeats": max_repeats, "time_limit": time_limit},
            fit_options={
                "bounds": bounds,
                "starts": starts,
                "estimate_noise": estimate_noise,
                "sampling": sampling,
                "sd": sd,
                "logged": logged,
                "time_limit": time_limit,
                "loss": loss,
            },
        )
        self._settings.check()
        self._name = Path(folder).resolve().name
        self._ledger = Ledger(folder, model, sampling=sampling, blocks=blocks, sd=sd, logged=logged)
        #: Vessels that ask from threads of their own must each see what the others have pending.
        self._turn = threading.RLock()
        self._state = State(self._settings, self._ledger)
        if self._ledger.model_changed and len(self._ledger.data):
            warn(f"The model has changed since {self._name} was last open, so all its data are fitted anew.")
            self._state.record_fit()

    @interruptible
    def ask(self, runs: int, path: FilePath | None = None) -> pd.DataFrame:
        """Plan the next runs, and note them as pending.

        They add most to all that are back or pending, so a second call gives runs for a second vessel. It also works
        once the campaign is `done`, as far as ``max_runs`` and the budgets allow.

        Parameters
        ----------
        runs : int
            How many. The sheet has fewer if ``max_runs``, a total budget or ``max_repeats`` leaves no more.
        path : str or Path, optional
            A ``.csv`` or ``.xlsx`` file to write the sheet to, as `Result.run_sheet` does.

        Returns
        -------
        pandas.DataFrame
            A run sheet. Its numbers in the column ``run`` are used only once in a campaign.

        Raises
        ------
        InputError
            If no further run can be planned. The message says why.
        OEDError
            If the folder cannot be written. No run is then pending.

        Warns
        -----
        OEDWarning
            As `DesignProblem.exact` does.
        """
        runs = whole_number(runs, "runs")
        if path is not None:
            self._ledger.check_sheet_path(path)
        with self._turn:
            self._ledger.require_writable()
            batch = self._state.next_batch(runs)
            for text in batch.warnings:
                warn(text)
            note = {PURPOSES: [purpose.value for purpose in batch.purposes], SPENT: batch.spent}
            sheet = self._ledger.ask(batch.sheet, note)
        if path is not None:
            try:
                self._ledger.write_sheet(sheet, path)
            except OEDError:
                self._ledger.cancel(sheet[RUN].unique().tolist())
                raise
        return sheet

    @interruptible
    def tell(self, table: TableLike | FilePath | Mapping[str, TableLike], *, replace: bool = False) -> None:
        """Take measurements, store them, and fit all data again.

        The runs may come back late, in parts, in any order, and with other settings than were asked. Runs that were
        never asked for count too. Telling the same rows again changes nothing.

        Parameters
        ----------
        table : DataFrame, dict of columns, or path
            A sheet from `ask` with its outputs filled in, or any data that `fit` takes, or a file for `read_table`.
            A run without any measurement has failed, so leave out those that are still under way.
        replace : bool, default False
            Corrects runs that were told before with other values.

        Raises
        ------
        InputError
            If the table cannot be read, or contradicts what was told before. Nothing of it is then stored.
        OEDError
            If the folder cannot be written. It then stays as it was.
        """
        with self._turn:
            if self._ledger.tell(table, replace):
                self._state.record_fit()

    def cancel(self, runs: Sequence[int] | None = None) -> None:
        """Withdraw pending runs that will not be made. Unlike failed ones, their settings may be asked for again.

        Parameters
        ----------
        runs : list of int, optional
            Their numbers. By default, all that are pending.

        Raises
        ------
        InputError
            If one of them is not pending.
        """
        with self._turn:
            self._ledger.cancel(runs)

    @property
    def data(self) -> pd.DataFrame:
        """All rows that were told, by run and in the model's units. Those of failed runs have no measurements."""
        return self._ledger.data

    @property
    def pending(self) -> pd.DataFrame:
        """The sheet of the runs that were asked for and are not back, as after a crash between `ask` and `tell`."""
        return self._ledger.pending

    @property
    def fit(self) -> Fit | None:
        """The fit to all data. It is None as long as those are too few."""
        with self._turn:
            return self._state.evidence().fit

    @property
    def done(self) -> bool:
        """Whether the goal is met, or cannot be. `status` says which."""
        return self.status != Outcome.RUNNING.value

    @property
    def status(self) -> str:
        """``"running"``, ``"goal met"``, or a few words on why the campaign has stopped short. Print it for more.

        Those are ``"model does not fit"``, ``"model cannot be tested"``, ``"estimates are ambiguous"``,
        ``"fit fails"``, ``"goal is out of reach"``, ``"runs fail"``, ``"runs are spent"`` and ``"budget is spent"``.
        """
        with self._turn:
            return self._state.standing().outcome.value

    def close(self) -> None:
        """Let another process open the folder. That also happens at the end of a ``with`` block, or of the program."""
        self._ledger.close()

    def __enter__(self) -> Campaign:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _progress(self) -> Progress:
        with self._turn:
            return self._state.progress(self._name)

    def __repr__(self) -> str:
        return summary_of(self._progress()).text()

    def _repr_html_(self) -> str:
        return summary_of(self._progress()).html()


@html_of.register
def _html_of_campaign(campaign: Campaign) -> str:
    return as_html(page_of(campaign._progress()))  # noqa: SLF001
