"""A fit as the user sees it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from ..errors import InputError, ModelError, real_number, whole_number
from ..hints import FilePath, TableLike
from ..interrupt import interruptible
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of, with_evaluator
from ..models.rigs.stacked import StackedRigs
from ..reportable import Reportable
from ..spaces.grid import Grid
from .bands import CONFIDENCE, predictions
from .chances import Spec
from .inference import Inference
from .plant_bands import plant_predictions
from .profile_likelihood import profile_limits
from .rig_tables import effect_table, predictions_by_rig, residual_table
from .saved.format import save_fit
from .saved.joint import save_joint_fit
from .scenarios import draw_scenarios
from .sizes import size_table
from .summary import summary_of


class Fit(Reportable):
    """The estimates of a model's parameters, with their uncertainty and a test of the fit. `fit` returns it.

    Print it for a summary with a verdict.

    Attributes
    ----------
    parameters : pandas.DataFrame
        A row for each parameter, in its own units: ``estimate``, ``standard_error``, and the 95 % limits ``lower`` and
        ``upper`` of the linearised model. The error is NaN for a parameter that a bound holds, and infinite for one
        that the data cannot determine. The limits of a parameter with a log-normal prior are those of its logarithm.
    covariance : pandas.DataFrame
        Of the estimates, labelled by parameter on both sides.
    residuals : pandas.DataFrame
        Measured less predicted, in standard deviations of the noise used. It has the data's rows and a column for each
        output, with NaN where nothing was measured. With random effects, each run is predicted with its own.
        After a dict of tables by rig, the first level of the index is the rig.
    chi_square : float
        The least sum of squared residuals, in standard deviations of the stated noise. With random effects, drift, a
        prior, Huber's loss or ``"each"``, it is in those of the sizes used, and includes the effects' and the prior's.
    p_value : float
        The chance of so large a misfit if the model is right; below 0.01, it is not. The test is against the stated
        noise, or against replicates where the noise is estimated. NaN if neither is possible. The summary's verdict
        adds tests of each output and sensor, and for shifts between runs and drift.
    noise_scale : float
        The noise used, as a multiple of the stated one: 1 unless ``estimate_noise`` was set, and NaN for ``"each"``.
    converged : bool
        Whether the estimates are a minimum of the squares. It may be a local one.
    """

    def __init__(self, model: Model, inference: Inference) -> None:
        self._model = model
        self._inference = inference
        names = inference.model.parameters.names
        theta = inference.theta
        errors = np.sqrt(np.diag(inference.covariance))
        lower, upper = inference.limits(CONFIDENCE)
        columns = {"estimate": theta, "standard_error": errors, "lower": lower, "upper": upper}
        self.parameters = pd.DataFrame(columns, names, copy=True)
        self.covariance = pd.DataFrame(inference.covariance, names, names, copy=True)
        self.residuals = residual_table(inference)
        self.chi_square = inference.squares
        self.p_value = inference.p_value
        self.noise_scale = inference.common_scale
        self.converged = inference.estimate.shortfall is None

    @cached_property
    def model(self) -> Model:
        """The model at the estimates, with the noise and the random effects used: ready for `DesignProblem`."""
        fitted = self._inference.fitted_evaluator()
        return with_evaluator(self._model, cast(Evaluator, fitted.joint) if isinstance(fitted, StackedRigs) else fitted)

    @cached_property
    def noise(self) -> pd.DataFrame:
        """The sizes of the errors that the fit used, with a row for each noise, drift and random effect.

        ``size`` is a standard deviation, in the quantity's units unless it is ``relative``. ``lower`` and ``upper`` are
        its 95 % limits: NaN if it was stated, and zero and infinity if the data cannot determine it. ``per`` says which
        readings share the error. Where the rows state their own standard deviations, the size is a typical one.
        """
        return size_table(self._inference)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The estimated deviations, with a row for each run and a column for each random effect.

        A relative one is the logarithm of the factor, so 0.05 is about 5 % more. A free one that the data leave open is
        NaN. If an effect varies within a run, the rows are those of the data. For a `JointModel`, the first level of
        the index is the rig.
        """
        return effect_table(self._inference)

    @interruptible
    def profile(self, name: str, confidence: float = CONFIDENCE) -> tuple[float, float]:
        """Find the profile-likelihood limits of one parameter.

        They lie where the fit gets significantly worse, though all other parameters are fitted again. Unlike ``lower``
        and ``upper``, they follow the model's curvature and keep within the bounds.

        Parameters
        ----------
        name : str
            The parameter.
        confidence : float, default 0.95
            The chance that such limits hold the true value.

        Returns
        -------
        tuple of float
            The lower and the upper limit. Where the data set none, it is the bound, which may be infinite.

        Raises
        ------
        InputError
            If there is no such parameter, or ``confidence`` is not between 0 and 1.
        ModelError
            If the fit did not reach a minimum, or a better one turns up on the way.

        Warns
        -----
        OEDWarning
            If the model fails, another parameter overflows, or the work runs out before a limit is reached. That limit
            is NaN.
        """
        position = self._inference.model.parameters.position(name, "profile()")
        if not 0 < real_number(confidence, "confidence") < 1:
            raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence}.")
        self._require_errors("profile limits")
        return profile_limits(self._inference, position, confidence)

    @interruptible
    def predict(
        self,
        points: TableLike | Grid,
        *,
        logged: Sequence[str] | None = None,
        model: Model | None = None,
        spec: Spec | None = None,
    ) -> pd.DataFrame:
        """Predict the outputs at the estimates, with 95 % bands from the linearised model.

        Parameters
        ----------
        points : DataFrame, dict or Grid
            Experiments, with a column for each input that the data vary. The others keep their values in the data.
            For a `JointModel`, they have a column ``rig``, or are a dict by rig.
        logged : list of str, optional
            Inputs that change during a run of the points, as for `fit`.
        model : ProcessModel or FunctionModel, optional
            Another model to predict with, such as the plant's. It shares parameters with the fit by name, and is taken
            at the estimates. The points are then of its inputs, as for `IOptimal`, so ``{}`` is the model as it stands.
        spec : dict, optional
            The lower and the upper limit of a specification by output, with None for an open side.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with its inputs. For an output ``c`` it has the prediction ``c``; the band of the
            true value, from ``c_confidence_lower`` to ``c_confidence_upper``; and that of one new measurement, from
            ``c_prediction_lower`` to ``c_prediction_upper``. A band is infinite where the data leave it open.
            The true value is that of a run without deviations, and the new measurement that of a new run with its own.
            Another ``model`` has that last band only if it states a noise or random effects.

            With ``spec``, ``c_within_spec`` is the chance that the true value lies within the limits, or NaN where the
            data leave it open. It is that of the linearised model, with Student's t for an estimated noise, unless
            8,192 draws like those of `scenarios` contradict that. It is then their share.

        Raises
        ------
        InputError
            If the points or ``spec`` cannot be read, or if ``model`` shares no parameter with the fit, or has one in
            units that do not match.
        ModelError
            If the model cannot be solved at one of the points.

        Warns
        -----
        OEDWarning
            If a prediction depends on a parameter that only ``model`` has, which is taken as exact. If the model fails
            among the draws, or there are none. If the random effects of ``model`` give a single run another chance.
            If a chance rests on a fit that the data reject, or on few draws of a slow model.

        Examples
        --------
        >>> model = oed.FunctionModel(lambda x, p: p["k"], inputs=[], parameters={"k": 1}, noise=0.2)
        >>> plant = oed.FunctionModel(lambda x, p: p["k"] * x["tau"], inputs=["tau"], parameters={"k": 1})
        >>> fit = oed.fit(model, {"y": [0.9, 1.3, 1.2, 1.0]})
        >>> fit.predict({"tau": [2]}, model=plant, spec={"y": (2, None)}).round(2)
           tau    y  y_confidence_lower  y_confidence_upper  y_within_spec
        0    2  2.2                1.81                2.59           0.84
        """
        if model is None and isinstance(self._inference.model, StackedRigs):
            return predictions_by_rig(self._inference, points, logged, spec)
        if model is None:
            return predictions(self._inference, points, logged, spec)
        if logged:
            raise InputError("logged= is for the fitted model's own inputs. With model=, declare a Profile in it.")
        return plant_predictions(self._inference, evaluator_of(model), points, spec)

    @interruptible
    def scenarios(self, count: int, *, seed: int = 0) -> pd.DataFrame:
        """Draw values that the parameters may have, for ``scenarios=`` of `DesignProblem`.

        They follow the likelihood of the data times any prior, within the bounds. Only a parameter that equal bounds
        hold stays at its value.

        Where a test finds it close enough for so many draws, they are normal with the fit's covariance; in the
        logarithm for a parameter whose lower bound is zero or more. Otherwise they come from a Markov chain, which
        solves the model for some ten thousand sets of parameters, and are nearly independent.

        Parameters
        ----------
        count : int
            The number of scenarios.
        seed : int, default 0
            The same seed gives the same ones.

        Returns
        -------
        pandas.DataFrame
            A row for each scenario, and a column for each parameter.

        Raises
        ------
        UnidentifiableError
            If the data cannot determine some parameters, and those lack a bound.
        ModelError
            If the fit did not reach a minimum.

        Warns
        -----
        OEDWarning
            If the data set no limit to a parameter, or the chain has not converged; the draws are then the normal ones.
            Also if most draws fit the data far worse than the estimates, or the model fails among them.

        Examples
        --------
        >>> model = oed.FunctionModel(lambda x, p: p["a"], inputs=[], parameters={"a": 1}, noise=1)
        >>> fit = oed.fit(model, {"y": [-0.5, 0.1]}, bounds={"a": (0, None)})
        >>> print(fit.parameters.loc["a", "estimate"], fit.scenarios(2000)["a"].mean().round(1))
        0.0 0.5
        """
        thetas = draw_scenarios(self._inference, whole_number(count, "count"), seed)
        return pd.DataFrame(thetas, columns=self._inference.model.parameters.names)

    @interruptible
    def save(self, path: FilePath) -> None:
        """Write the fit with its data to a JSON file, which ``load(path, model=model)`` opens in every later release.

        The file holds no model, only the numbers by which `load` recognises it.

        Parameters
        ----------
        path : str or Path
            A file that is already there is kept under another name, unless it is as this package wrote it.

        Raises
        ------
        InputError
            If the file cannot be written, or an input has levels that are neither numbers nor text.
        """
        save = save_joint_fit if isinstance(self._inference.model, StackedRigs) else save_fit
        save(self._inference, path)

    def _require_errors(self, what: str) -> None:
        """Raise a ModelError if the fit has no standard errors, on which `what` the user asks for would rest."""
        if not self._inference.estimate.has_errors:
            raise ModelError(f"The fit has not converged, and so has no {what}: {self._inference.estimate.shortfall}.")

    def __repr__(self) -> str:
        return summary_of(self._inference, self.parameters).text()

    def _repr_html_(self) -> str:
        return summary_of(self._inference, self.parameters).html()


def inference_of(fit: Fit) -> Inference:
    """Return the fit's side for the rest of the package, which is kept out of its public members."""
    if not isinstance(fit, Fit):
        raise InputError(f"This plot takes what fit returns, not a {type(fit).__name__}.")
    return fit._inference  # noqa: SLF001
