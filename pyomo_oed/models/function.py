"""A model that is a Python function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import ModelError, listing, real_number
from .effect_keys import FunctionEffects, requests_of
from .effects import RandomEffects
from .evaluator import Evaluator
from .function_evaluator import FunctionEvaluator, ModelFunction
from .inputs import Inputs
from .mixed import MixedEvaluator
from .model import Model
from .noise import NoiseLike, as_noise
from .parameters import Parameters


class FunctionModel(Model):
    """A model given as a Python function of the inputs and the parameters.

    Write it for one run. Plain arithmetic is then computed for many runs at once, and any other function is called for
    each. For a Pyomo model, `ProcessModel` is far faster than a function that solves it.

    Parameters
    ----------
    f : callable
        ``f(x, theta)`` gets the inputs and the parameters as two dicts by name. It returns a number (the output
        ``y``), a sequence (``y[0]``, ``y[1]``, …) or a dict of numbers by output name. If an input is called ``y``,
        the outputs are called ``output``. An exception or a NaN leaves that candidate unsolved.
    inputs : list of str
        The names of what you set in an experiment. Their values may be numbers, text or anything else.
    parameters : dict
        The name of each parameter to estimate, with your best guess of its value.
    jacobian : callable, optional
        ``jacobian(x, theta)`` returns ∂f/∂θ, with a row for each output and a column for each parameter: an array, a
        DataFrame or nested dicts. It is audited against ``f``. By default, differences of ``f`` are used, so give any
        solver inside it a tight tolerance.
    noise : float, dict or Noise, default 1.0
        The standard deviation of a measurement: one number for all outputs, or a dict by output name. `Noise` also
        describes relative and correlated errors. The standard errors of a result are only as right as this is.
    relative : bool, default False
        Judge each parameter's error as a share of its nominal value. That matters for every criterion but D.
    random_effects : dict, optional
        What varies from run to run: a `RandomEffect` by the name of an input, a parameter or an output. The name of a
        family, as ``y`` is of ``y[0]`` and ``y[1]``, gives each member a deviation of its own.

    Raises
    ------
    ModelError
        If ``f`` is not a function, an input is listed twice, there is no parameter, or a parameter is zero in a
        ``relative`` model; or if a key of ``random_effects`` is ambiguous. One that is unknown shows at the first use.
    InputError
        If a nominal value, the noise or a random effect is not a usable number.

    Examples
    --------
    >>> def rate(x, theta):
    ...     return theta["V"] * x["s"] / (theta["K"] + x["s"])
    >>> model = oed.FunctionModel(rate, inputs=["s"], parameters={"V": 1.0, "K": 2.0}, noise=0.05)
    >>> model.predict({"s": 2}).to_dict()
    {'y': 0.5}
    """

    def __init__(
        self,
        f: ModelFunction,
        *,
        inputs: Sequence[str],
        parameters: Mapping[str, float],
        jacobian: ModelFunction | None = None,
        noise: NoiseLike = 1.0,
        relative: bool = False,
        random_effects: RandomEffects | None = None,
    ) -> None:
        inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        if not callable(f) or not (jacobian is None or callable(jacobian)):
            raise ModelError("f and jacobian must be functions of two dicts, as in f(x, theta).")
        if not isinstance(parameters, (Mapping, pd.Series)):
            raise ModelError('parameters= maps each name to its nominal value, as in {"k": 0.4}.')
        if len(set(inputs)) < len(inputs):
            raise ModelError(f"An input is listed twice in {listing(inputs)}.")
        nominal = {str(name): real_number(value, f"The parameter {name}") for name, value in parameters.items()}
        declared = Parameters(list(nominal), np.array(list(nominal.values()), dtype=float), bool(relative))
        evaluator: Evaluator = FunctionEvaluator(f, jacobian, Inputs(inputs, numeric=False), declared, as_noise(noise))
        if requests := requests_of(random_effects):
            effects = FunctionEffects(requests, inputs, declared.names)
            evaluator = MixedEvaluator(evaluator, declared, effects.known, of_function=effects)
        super().__init__(evaluator)
