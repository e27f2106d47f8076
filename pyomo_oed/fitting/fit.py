"""The function `fit`, which checks its arguments, finds the estimate and warns of a shortfall."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn, whole_number
from ..hints import TableLike
from ..interrupt import interruptible
from ..models.evaluator import Evaluator, effects_of
from ..models.model import Model, evaluator_of
from ..models.prior import ParameterPrior, Prior, prior_for
from ..models.rigs.evaluator import JointEvaluator
from ..models.rigs.stacked import idle_parameters
from ..models.sampling import Sampling, checked_sampling
from ..progress import progress
from ..tables.columns import as_frame
from ..tables.levels import refuse_objects
from ..tables.rig_frames import warn_of_several_rigs
from .bounds import Bounds, BoundsLike
from .estimation import RESCUES, estimate
from .inference import Inference
from .joint_reading import read_joint_measurements
from .measurements import Measurements, read_measurements
from .mixed_inference import MixedInference
from .result import Fit
from .sources import Estimated
from .specification import is_robust_loss, read_estimated, specify, within_prior
from .time_limit import TimeLimit


@interruptible
def fit(
    model: Model,
    data: TableLike | Mapping[str, TableLike],
    *,
    bounds: BoundsLike | None = None,
    starts: int | None = None,
    estimate_noise: bool | Literal["each"] = False,
    sampling: Sampling | Mapping[str, Sampling] | None = None,
    sd: Mapping[str, str] | Mapping[str, Mapping[str, str]] | None = None,
    logged: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    time_limit: float | None = None,
    prior: Prior | None = None,
    loss: Literal["squares", "huber"] = "squares",
) -> Fit:
    """Estimate a model's parameters from measurements, by least squares weighted with the model's errors.

    The search begins at the nominal parameters. Where it finds no minimum from there, it tries a few other starts,
    within a budget of work. The model's random effects are estimated along with the parameters.

    Parameters
    ----------
    model : ProcessModel, FunctionModel or JointModel
        The same model that plans the runs. It is not changed.
    data : DataFrame or dict of columns
        A row for each run, or for each sample where time is an input, with the inputs and the measured outputs as
        columns. An empty cell, or an output without a column, was not measured. Units in the headings or in a column
        ``units`` are converted. With a ``runs`` column, each row is the mean of so many runs. Rows with one
        value in a column ``run`` share their random effects and drift. Without that column, each row is a run.
        A `JointModel` takes one table with a column ``rig``, or a dict with a table for each rig that has data. Its
        ``sampling``, ``sd`` and ``logged`` may be dicts by rig too.
    bounds : dict, optional
        A pair of a lower and an upper bound by parameter name, with None for no bound. Equal bounds hold a parameter at
        that value. Those that are left out keep the bounds of their Var, or of their Param's domain.
    starts : int, optional
        The number of starting points, for a model with several minima. The first is the nominal one. The others are
        seeded: between the bounds, or without those within a factor of ten.
    estimate_noise : bool or "each", default False
        True scales the model's noise and drift to the residuals, where you do not know their size. The ratios among
        outputs stay, and so do the random effects. ``"each"`` estimates the size of each output's or sensor's noise, of
        each drift and of each random effect, by restricted maximum likelihood.
    sampling : Sampling, optional
        The sensors that the data's column ``sensor`` names, each with its own noise. A run sheet needs none, since its
        column ``reads`` states that noise.
    sd : dict, optional
        By output, the column that holds each row's own standard deviation, which takes the place of the model's noise.
        Without a unit of its own, it has that of the measurement. An empty dict says that no column is to be used so.
        An input may be named too. Its errors then take the place of any random effect that it has by run.
    logged : list of str, optional
        Inputs or Profiles of a pyomo.dae model that were logged during a run. Each row's value holds until the next
        row's time. A column ``run`` parts the runs; without one, the table is one run. An empty list says that no
        input changed during a run, however the table looks.
    time_limit : float, optional
        The seconds after which the search ends, and the best values so far are returned with a warning. If those are a
        minimum, its checks may take a quarter as long again. The first solve of the model is always finished.
    prior : Prior, optional
        What you knew of the parameters before these data. It counts once, and is never scaled with the noise.
    loss : {"squares", "huber"}, default "squares"
        ``"huber"`` bounds the pull of each reading at that of one which lies 1.345 standard deviations off. The summary
        names those that are too far off to be noise, and the errors allow for them.

    Returns
    -------
    Fit
        Print it for a summary. Its ``model`` is ready to plan the next runs.

    Raises
    ------
    InputError
        If the data or an argument cannot be used, or there are fewer measurements than parameters. The message names
        the cell, such as one that holds ``<0.01``.
    ModelError
        If the model cannot be solved for the data at any start.

    Warns
    -----
    OEDWarning
        If no minimum was reached. The result is then not ``converged``. Also if the ``time_limit`` ended the search,
        if Huber's loss calls more than a third of the readings bad, if many noises are each estimated from a few
        readings, or if the numbers of the runs seem reused.

    Examples
    --------
    >>> def demand(x, theta):
    ...     return theta["a"] * (1 - np.exp(-theta["k"] * x["t"]))
    >>> model = oed.FunctionModel(demand, inputs=["t"], parameters={"a": 15, "k": 0.5})
    >>> data = {"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]}
    >>> oed.fit(model, data, estimate_noise=True).parameters.round(3)
       estimate  standard_error   lower   upper
    a    19.143           2.496  12.213  26.072
    k     0.531           0.203  -0.033   1.095
    """
    limit = TimeLimit(time_limit)
    evaluator = evaluator_of(model)
    parameter_bounds = Bounds.read(bounds, evaluator.parameters)
    start_count = 1 if starts is None else whole_number(starts, "starts")
    estimated = read_estimated(estimate_noise)
    is_robust = is_robust_loss(loss)
    known = None if prior is None else prior_for(prior, evaluator.parameters)
    if known is not None:
        evaluator, parameter_bounds = within_prior(evaluator, parameter_bounds, known)
    nominal = parameter_bounds.clip(evaluator.parameters.nominal)
    guesses = [nominal, *parameter_bounds.starts(nominal, RESCUES)]
    evaluator, measurements = _read_data(evaluator, data, guesses, sampling, logged, sd)
    _require_enough_data(evaluator, measurements, parameter_bounds, known)
    specification = specify(evaluator, measurements, estimated, known, is_robust)
    with progress(None, "Fitting", "solves") as tick:
        best = estimate(evaluator, measurements, parameter_bounds, start_count, tick, limit, specification)
    if best.shortfall is not None:
        warn(f"The fit has not converged: {best.shortfall}.")
    elif limit.was_reached:
        _, tried = best.starts
        warn(
            f"The time_limit of {limit.seconds:g} s ended the search after {tried} of {start_count} starts. The "
            "estimates are a minimum, but another start might have found a better one."
        )
    if specification is None:
        return Fit(model, Inference(evaluator, measurements, best, estimated is Estimated.NOISE))
    inference = MixedInference(evaluator, measurements, best, specification)
    if best.shortfall is None:
        _warn_of_unsound_limits(inference)
    return Fit(model, inference)


def _read_data(
    model: Evaluator, data: TableLike, guesses: list[Array], sampling: Any, logged: Any, sd: Any
) -> tuple[Evaluator, Measurements]:
    """Return the model that the fit solves, and its data. The last arguments are those of `fit`, unchecked."""
    if isinstance(model, JointEvaluator):
        stacked, measurements = read_joint_measurements(model, data, guesses, sampling, logged, sd)
        return cast(Evaluator, stacked), measurements
    refuse_objects(as_frame(data, "The data"), model.inputs.names)
    measurements = read_measurements(model, data, guesses, checked_sampling(sampling), logged, sd)
    groups = [effect.per for effect in effects_of(model, measurements.names)]
    warn_of_several_rigs(measurements.frame.iloc[measurements.rows], [*model.inputs.names, *groups], "the data")
    return model, measurements


def _warn_of_unsound_limits(inference: MixedInference) -> None:
    """Warn where the data have decided so much of their own weights that the limits cannot be trusted."""
    if inference.has_too_many_bad_readings:
        warn(
            f"Huber's loss calls {inference.bad_readings.sum()} of {inference.data.count} readings bad, so do not rely "
            "on these estimates. Either the model or its noise is wrong, or a wild reading at the edge of the data has "
            "captured the fit. Look at plot_fit, and empty the cells that are plainly wrong."
        )
    if inference.has_too_many_rough_noises:
        warn(
            "Many outputs or sensors have too few readings for a noise of their own. Those that happen to scatter "
            "least then count for too much, and the limits are too narrow. State the ratios of the noises, and use "
            "estimate_noise=True; or add runs."
        )


def _require_enough_data(
    model: Evaluator, measurements: Measurements, bounds: Bounds, prior: ParameterPrior | None
) -> None:
    """Raise an InputError if there are fewer measurements than parameters that only the data can determine."""
    is_needed = bounds.movable if prior is None else bounds.movable & ~prior.covered
    needed = int(np.count_nonzero(is_needed & ~idle_parameters(model)))
    if measurements.count < needed:
        parameters = f"{needed} parameters" if prior is None else f"{needed} parameters without a prior"
        raise InputError(
            f"{parameters} need at least as many measurements, and the data have {measurements.count}. Add runs, give "
            "a prior=, or hold some parameters with equal bounds=."
        )
