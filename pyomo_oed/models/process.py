"""A Pyomo model or IDAES flowsheet, with its inputs, parameters and outputs declared."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from ..equations.ampl import may_enter_libraries
from ..errors import InputError, ModelError, listing
from ..hints import Block, Component, Declared
from ..interrupt import interruptible
from .declaration import read_declaration
from .effects import RandomEffects
from .evaluator import Evaluator
from .experiment import Experiment, labelled_declaration
from .mixed import MixedEvaluator
from .model import Model
from .noise import NoiseLike, as_noise
from .pyomo_evaluator import ERROR_BY_METHOD, PyomoEvaluator


class ProcessModel(Model):
    """A Pyomo model, a pyomo.dae model or an IDAES flowsheet, with the roles that its components play.

    The model is read once, here. It is never changed, and later changes to it have no effect. With the inputs and
    parameters fixed, its active equations must determine the outputs; an objective is ignored. A pyomo.dae model that
    is not discretised is integrated, and any other is solved as one system of equations. Piecewise linear functions,
    complementarities, grey boxes, and Disjunctions whose choice is fixed or is an input are read as what they describe.

    Components are given as a list, which keeps Pyomo's names, or as a dict by names of your own. Each item is a
    component, one member, a slice, or a component's name as text. Indexed ones expand to all of their members.

    Parameters
    ----------
    block : ConcreteModel or Block
        The model, or one block of it.
    inputs : list or dict
        What you set in an experiment: Vars, fixed or not, and mutable Params. An indexed component under a key of a
        dict is one input for all its members, and a `Profile` is one for each of its times. A ContinuousSet stands for
        the time, or the place, of measurement. A Disjunct's ``indicator_var`` takes the values 0 and 1.
    parameters : list or dict
        What is to be estimated: Vars or mutable Params. Their current values are the nominal ones, your best guess.
    outputs : list or dict
        What you measure in each run: Vars or expressions.
    noise : float, dict or Noise, default 1.0
        The standard deviation of a measurement: one number for all outputs, or a dict by output name. `Noise` also
        describes relative and correlated errors. The standard errors of a result are only as right as this is.
    relative : bool, default False
        Judge each parameter's error as a share of its nominal value. That matters for every criterion but D.
    sensitivities : {"kkt", "finite_difference", "sipopt"}, default "kkt"
        How the derivatives are found. ``"kkt"`` is exact and fastest; the others serve as independent checks.
    sample_times : list of float, optional
        Times at which every run measures the outputs that are indexed by time. To have the time of a single sample
        chosen for you, pass the ContinuousSet among the inputs instead. With neither, a run measures at every
        point of the set.
    varying_inputs : Suffix or str, optional
        The Suffix of steps that pyomo.dae's Simulator takes, or its name. ``{}`` says that none is to be followed.
    random_effects : dict, optional
        What varies from run to run: a `RandomEffect` by the name of an input, a parameter, an output, or any other
        fixed Var or mutable Param. Members that differ only in their time, as a `Profile`'s do, share one deviation.
        Members that differ otherwise, as species do, get one each.

    Raises
    ------
    ModelError
        If the model cannot be read rightly: it has degrees of freedom or too many equations, a parameter is immutable
        or has no effect, or it holds something that is not supported. The message names the component and the cure.
    InputError
        If ``noise``, ``random_effects``, ``sample_times`` or ``sensitivities`` cannot be used.

    See Also
    --------
    ProcessModel.from_experiment : The same from a Pyomo.DoE or parmest experiment.
    mutable_params : For parameters that someone else's code declares as immutable.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.tau, m.c = pyo.Var(initialize=1), pyo.Var()
    >>> m.k = pyo.Param(initialize=0.5, mutable=True)
    >>> m.balance = pyo.Constraint(expr=1 - m.c == m.k * m.tau * m.c)
    >>> model = oed.ProcessModel(m, inputs=[m.tau], parameters=[m.k], outputs=[m.c], noise=0.01)
    >>> model.predict({"tau": 6}).round(6).to_dict()
    {'c': 0.25}
    """

    @interruptible
    @may_enter_libraries
    def __init__(
        self,
        block: Block,
        *,
        inputs: Declared,
        parameters: Declared,
        outputs: Declared,
        noise: NoiseLike = 1.0,
        relative: bool = False,
        sensitivities: str = "kkt",
        sample_times: Iterable[float] | float | None = None,
        varying_inputs: Mapping[Component, object] | str | None = None,
        random_effects: RandomEffects | None = None,
    ) -> None:
        if sensitivities not in ERROR_BY_METHOD:
            known = listing(map(repr, ERROR_BY_METHOD))
            raise InputError(f"sensitivities= must be one of {known}, not {sensitivities!r}.")
        if not hasattr(block, "component_data_objects") or not block.parent_component().is_constructed():
            raise ModelError(
                "ProcessModel needs a ConcreteModel or a block of one. For an AbstractModel call create_instance(); "
                "for an Experiment use ProcessModel.from_experiment."
            )
        declared = read_declaration(
            block,
            inputs,
            parameters,
            outputs,
            noise=as_noise(noise),
            relative=relative,
            sample_times=sample_times,
            varying_inputs=varying_inputs,
            random_effects=random_effects,
        )
        evaluator: Evaluator = PyomoEvaluator(declared, sensitivities)
        if effects := declared.random_effects.effects:
            evaluator = MixedEvaluator(evaluator, declared.parameters, effects, declared.random_effects.compiled)
        super().__init__(evaluator)

    @classmethod
    @interruptible
    def from_experiment(cls, experiment: Experiment | Block, **overrides: Any) -> ProcessModel:
        """Read a Pyomo.DoE or parmest experiment.

        The inputs, parameters, outputs and noise come from its Suffixes ``experiment_inputs``,
        ``unknown_parameters``, ``experiment_outputs`` and ``measurement_error``.

        Parameters
        ----------
        experiment : Experiment or ConcreteModel
            An object with ``get_labeled_model()``, or the model that this returns.
        **overrides
            Any keyword of `ProcessModel`, which takes the place of the labels. Components may be named as text, and
            immutable Params that are named so become mutable. Labelled inputs and parameters that an override leaves
            out keep their values.

        Returns
        -------
        ProcessModel

        Raises
        ------
        ModelError
            If a label is missing and no override supplies it, or for any of the causes of `ProcessModel`.
        InputError
            If an override is not a keyword of `ProcessModel`.
        """
        declaration = labelled_declaration(experiment, overrides)
        return cls(declaration.block, **declaration.keywords)
