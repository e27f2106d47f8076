"""A Pyomo model or IDAES flowsheet, with its inputs, parameters and outputs declared."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ..arrays import Array, distinct_rows
from ..components.internals import make_picklable
from ..components.paths import locate
from ..components.supported import refuse_unsupported
from ..components.units import units_of
from ..dynamic.reading.rebind import rebind_rules
from ..errors import InputError, ModelError, listing
from ..sensitivities.check import Predictor
from ..sensitivities.evaluation import Evaluation, Status
from ..sensitivities.finite_difference import differentiate
from ..steady.reading import read_steady
from ..steady.solver import SquareSimulator
from . import declare
from .domains import domains_of
from .model import Model
from .noise import Weighting, as_noise
from .places import outputs_by_place
from .timing import TimeAxis, choose_time, undiscretised_set

#: For each method, the size of the sensitivities' errors: in a square system, and when integrating.
_ACCURACY = {"kkt": (1e-11, 3e-7), "finite_difference": (1e-8, 3e-7), "sipopt": (1e-7, None)}
#: Raise this when a change corrects the numbers of models with external functions.
_EXTERNAL_METHODS = 2


class ProcessModel(Model):
    """The model is read once, here, and is never changed. Later changes to it have no effect.

    Inputs and parameters are Vars or mutable Params; outputs are Vars or expressions. Each is given
    as a list, or as a dict by name. A ContinuousSet as an input is the time of measurement.
    """

    def __init__(
        self,
        block: Any,
        *,
        inputs: Any,
        parameters: Any,
        outputs: Any,
        noise: Any = 1.0,
        relative: bool = False,
        sensitivities: str = "kkt",
        sample_times: Any = None,
        varying_inputs: Any = None,
    ) -> None:
        if sensitivities not in _ACCURACY:
            raise InputError(f"sensitivities= must be one of {listing(map(repr, _ACCURACY))}, not {sensitivities!r}.")
        if not hasattr(block, "component_data_objects") or not block.parent_component().is_constructed():
            raise ModelError(
                "ProcessModel needs a ConcreteModel or a block of one. For an AbstractModel call create_instance(); "
                "for an Experiment use ProcessModel.from_experiment."
            )
        refuse_unsupported(block)
        self._method, noise = sensitivities, as_noise(noise)
        self._differenced = sensitivities == "finite_difference"
        given = declare.constants(declare.entries(block, inputs, "input"), as_profile=True)
        unknown = declare.constants(declare.entries(block, parameters, "parameter"), as_profile=False)
        declare.require_distinct(
            (m.name for _, members in given + unknown for m in members), "the inputs and parameters"
        )
        for part, what in ((given, "the inputs' names"), (unknown, "the parameters' names")):
            declare.require_distinct((name for name, _ in part), what)
        super().__init__(
            [name for name, _ in given],
            {name: _nominal(name, m[0]) for name, m in unknown},
            relative,
        )

        measured = declare.entries(block, outputs, "output")
        sets = {name: members[0] for name, members in given if isinstance(members[0], ContinuousSet)}
        self._time, time = choose_time(block, sets, measured, sample_times)
        places = {name: along for name, along in sets.items() if name != self._time}
        given = [(name, members) for name, members in given if name not in sets]
        self._places = {name: TimeAxis(along, "place") for name, along in places.items()}
        self._axis = None if time is None else TimeAxis(time)
        samples = None if self._axis is None or sample_times is None else self._axis.samples(sample_times)
        by_place = outputs_by_place(measured, time, list(places.values()), samples)
        readings = by_place[0]
        if time is not None and all(reading.path is None for reading in readings):
            raise ModelError(
                f"No output is indexed by {time.name}, so the time of measurement has no effect. Pass the indexed Var."
            )
        self._names = [reading.names[0] for reading in readings]
        declare.require_distinct(self._names, "the outputs")
        measured_inputs = {r.names[0] for r in readings if any(r.member is m for m in dict(given).get(r.names[0], ()))}
        names = [*self._inputs, *(name for name in self._names if name not in measured_inputs)]
        declare.require_distinct(names, "the names of inputs and outputs (rename one with a dict)")
        output_units = [units_of(reading.member, noise.has_units) for reading in readings]
        self._noise = Weighting(noise, [reading.names for reading in readings], output_units)
        self._domains = {name: found for name, members in given if (found := domains_of(members))}
        for name, members in given:
            values = {pyo.value(member, exception=False) for member in members} - {None}
            if len(values) == 1:
                self._defaults[name] = float(values.pop())
        self._units = {name: units for name, units in zip(self._names, output_units) if units}
        for name, members in unknown + given:
            if units := units_of(members[0]):
                self._units[name] = units

        self._home = np.array([*(self._defaults.get(name, np.nan) for name, _ in given), *self._theta])
        everywhere = [reading for part in by_place for reading in part]
        self._recipe = Recipe(
            block,
            [members for _, members in given + unknown],
            len(given),
            everywhere,
            time,
            _suffix(block, varying_inputs),
        )
        self._compile()
        self._require_effect([name for name, _ in given])
        # Workers get the compiled equations. Callbacks cannot be sent, so those models go as a copy.
        self._recipe = self._recipe.copied() if self._simulator.external.callbacks else None  # type: ignore[assignment]

    @classmethod
    def from_experiment(cls, experiment: Any, **overrides: Any) -> ProcessModel:
        """Read a Pyomo.DoE or parmest experiment, or its labelled model. Overrides are this class's keywords."""
        from .experiment import declaration

        block, _alive, keywords = declaration(experiment, overrides)
        return cls(block, **keywords)

    def _compile(self) -> None:
        recipe = self._recipe
        integrated = undiscretised_set(recipe.block, recipe.time)
        accuracy = _ACCURACY[self._method][integrated is not None]
        if accuracy is None:
            raise ModelError('sensitivities="sipopt" needs a discretised model. Discretise it, or use "kkt".')
        self._accuracy, self._by_time = accuracy, False
        self._simulator: Any
        if integrated is not None:
            from ..dynamic.reading.initial_value import read_dae
            from ..dynamic.solver import DynamicSimulator

            exact = self._method == "kkt"
            dae = read_dae(
                recipe.block,
                integrated,
                recipe.given,
                recipe.input_count,
                recipe.readings,
                exact,
                recipe.varying_inputs,
            )
            self._simulator = DynamicSimulator(dae, self._home, len(self._theta), exact, self._noise.purely_relative)
            return
        if recipe.varying_inputs is not None and len(recipe.varying_inputs):
            raise ModelError(
                "varying_inputs= is for a dynamic model that is not discretised, as is pyomo.dae's Simulator. In a "
                "discretised one, set or fix the profile's members themselves."
            )
        # With time as an input, one solve gives the outputs at every time, and each candidate picks its own.
        self._by_time = self._time is not None
        members = [
            _member_at(recipe.block, reading, moment)
            for moment in (list(recipe.time) if self._by_time else [None])
            for reading in recipe.readings
        ]
        system, roots = read_steady(recipe.block, recipe.given, recipe.input_count, members, self._home)
        if self._method != "sipopt":
            self._simulator = SquareSimulator(system, roots, len(self._theta))
        else:
            from ..steady.sipopt import SipoptSimulator

            self._simulator = SipoptSimulator(system, roots, self._home, len(self._theta), recipe.block, recipe.given)

    def _require_effect(self, inputs: Sequence[str]) -> None:
        idle = [f"input {name}" for name, used in zip(inputs, self._simulator.matters) if not used]
        idle += [
            f"parameter {name}"
            for name, used in zip(self._parameters, self._simulator.reaches[len(inputs) :])
            if not used
        ]
        if idle:
            raise ModelError(
                f"The {listing(idle)} never reaches the active equations or the outputs. If a rule uses value(...) "
                "of it, use the component itself, since value() bakes in a number. Otherwise leave it out."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) if self._recipe is None else {**vars(self), "_simulator": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._simulator is None:
            self._compile()

    def _solves(self, inputs: pd.DataFrame) -> tuple[Array, Array, Array]:
        """The simulator's points; and for each candidate, which is its own, and the columns of its outputs there."""
        axes = dict(self._places)
        points = inputs[[name for name in self._inputs if name != self._time and name not in axes]].to_numpy(float)
        if self._axis is not None and self._time is not None:
            if self._by_time:
                axes = {self._time: self._axis, **axes}
            else:
                points = np.column_stack([points, self._axis.snapped(inputs[self._time].to_numpy(float))])
        columns = np.arange(len(self._names))
        if not axes:
            return points, np.arange(len(points)), np.broadcast_to(columns, (len(points), len(columns)))
        slots = [
            np.searchsorted(axis.points, axis.snapped(inputs[name].to_numpy(float))) for name, axis in axes.items()
        ]
        slot = np.ravel_multi_index(slots, [len(axis.points) for axis in axes.values()])
        return *distinct_rows(points), slot[:, None] * len(columns) + columns

    def _simulate(self, inputs: pd.DataFrame, theta: Array) -> Evaluation:
        points, own, columns = self._solves(inputs)
        result = self._differentiated(points, theta)
        if self._by_time or self._places:
            picked = result.outputs[own[:, None], columns], result.jacobians[own[:, None], columns]
            result = Evaluation(*picked, result.status[own], result.reasons[own])
        result.names = self._names
        return result

    def _predictor(self, inputs: pd.DataFrame, theta: Array) -> tuple[Predictor, list[str]]:
        points, own, columns = self._solves(inputs)
        result, respond = self._simulator.response(points, theta)
        outputs = result.outputs[own[:, None], columns]

        def respond_own(rows: Array, thetas: Array) -> Array:
            return np.take_along_axis(respond(own[rows], thetas), columns[rows], axis=1)

        deviations = self._noise.deviations(outputs)
        return Predictor(theta, outputs, deviations, respond_own, self._simulator.noise), self._names

    def _differentiated(self, points: Array, theta: Array) -> Evaluation:
        external = self._simulator.external
        external.failure = None
        result = self._by_method(points, theta)
        if external.failure is not None:
            result.exclude_undefined()
            result.reasons[result.status == Status.UNSOLVED] += f" (on the way, {external.failure})"
        return result

    def _by_method(self, points: Array, theta: Array) -> Evaluation:
        if self._differenced:
            return self._by_differences(points, theta)
        result = self._simulator.exact(points, theta)
        if result.jumped is not None and result.jumped.any():
            again = self._by_differences(points[result.jumped], theta)
            for name in ("outputs", "jacobians", "status", "reasons"):
                getattr(result, name)[result.jumped] = getattr(again, name)
        return result

    def _by_differences(self, points: Array, theta: Array) -> Evaluation:
        result, respond = self._simulator.response(points, theta)
        # Where a discretised set is an input, the outputs repeat for each of its points.
        deviations = self._noise.deviations(result.outputs.reshape(-1, len(self._names))).reshape(result.outputs.shape)
        return differentiate(result, respond, dict(zip(self._parameters, theta)), self._simulator.noise, deviations)

    def _axis_of(self, name: str) -> TimeAxis | None:
        return self._axis if name == self._time else self._places.get(name)

    def _check_levels(self, name: str, values: Array) -> None:
        if (axis := self._axis_of(name)) is not None:
            axis.snapped(values)

    def _grid_of(self, name: str) -> Array | None:
        axis = self._axis_of(name)
        return axis.points if axis is not None and axis.discretised else None

    @property
    def _threaded(self) -> bool:
        return self._method == "kkt" and self._simulator.threaded

    def _weighting(self, names: Sequence[str]) -> Weighting:
        return self._noise

    def _known_outputs(self) -> Sequence[str]:
        return self._names

    def _chunk_size(self, candidates: int) -> int:
        return int(self._simulator.chunk_size)

    def _fingerprint(self, key: str | None) -> bytes:
        external = self._simulator.external.names
        if external and key is None:
            raise InputError(
                f"The external function {listing(external)} cannot be fingerprinted, so a cache could serve stale "
                'numbers. Pass a key, as in cache_key="properties-v1", and change it whenever the function changes.'
            )
        times = None if self._axis is None else self._axis.points.tolist()
        declared = (key, self._inputs, self._parameters, self._names, self._time, times, self._relative, self._method)
        # These enter only where they apply, so that other models keep their caches.
        extras = [
            *([_EXTERNAL_METHODS] if external else []),
            *self._domains.items(),
            *((n, a.points.tolist()) for n, a in self._places.items()),
        ]
        described = repr((*declared, *extras)).encode() + self._home.tobytes()
        return described + self._noise.fingerprint() + self._simulator.fingerprint()


@dataclass
class Recipe:
    """The Pyomo side of a declaration."""

    block: Any
    given: list[list[Any]]
    input_count: int
    readings: list[declare.Output]
    time: Any
    varying_inputs: Any
    top: Any = None

    def copied(self) -> Recipe:
        memo: dict[Any, Any] = {}
        top = self.block.model().clone(memo)
        recipe = copy.deepcopy(self, memo)
        if (integrated := undiscretised_set(recipe.block, recipe.time)) is not None:
            rebind_rules(top, integrated, memo, for_clocks=False)
        make_picklable(top)
        recipe.top = top  # A block refers to its parent only weakly.
        return recipe


def _suffix(block: Any, given: Any) -> Any:
    if not isinstance(given, str):
        return given
    found = block.find_component(given)
    if found is None and (found := block.model().find_component(given)) is None:
        raise ModelError(f"varying_inputs={given!r} is not a component of the model. Check its name.")
    return found


def _nominal(name: str, member: Any) -> float:
    value = pyo.value(member, exception=False)
    if value is None or not np.isfinite(value):
        raise ModelError(
            f"The parameter {name} has no value. Set it to your best estimate, for which the design is made."
        )
    return float(value)


def _member_at(block: Any, reading: declare.Output, moment: float | None) -> Any:
    if reading.path is None:
        return reading.member
    moment = moment if reading.moment is None else reading.moment
    member = locate(block.model(), reading.path, moment)
    if member is None:
        raise ModelError(f"The output {reading.names[0]} does not exist at time {moment:g}. Define it at every time.")
    return member
