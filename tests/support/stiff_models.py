"""Stiff systems, each written once for both Pyomo and a plain loop over SUNDIALS.

Robertson, HIRES and Chemical Akzo Nobel have the constants of the Test Set for IVP Solvers (Mazzia and Magherini,
University of Bari). Their two inputs, and the other systems, are our own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed
from pyomo_oed.models.evaluator import evaluate
from pyomo_oed.models.model import evaluator_of


@dataclass(frozen=True)
class System:
    """`equations` are functions of the unknowns y, the parameters k and the inputs u: rates first, then residuals."""

    equations: list[Callable]
    #: Maps the inputs to the states at the start.
    start: Callable
    nominal: list[float]
    ranges: list[tuple[float, float]]
    times: np.ndarray
    outputs: list[int]
    #: A guess for each algebraic variable. They are all positive.
    algebraic: tuple[float, ...] = ()

    @property
    def states(self):
        return len(self.equations) - len(self.algebraic)

    def build(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, float(self.times[-1])))
        m.k = pyo.Param(range(len(self.nominal)), initialize=dict(enumerate(self.nominal)), mutable=True)
        m.u = pyo.Param([0, 1], initialize=dict(enumerate(np.mean(self.ranges, axis=1).tolist())), mutable=True)
        states, algebraic = range(self.states), range(len(self.algebraic))
        m.x = pyo.Var(states, m.t)
        m.z = pyo.Var(algebraic, m.t, bounds=(0, None), initialize=lambda m, i, t: self.algebraic[i])
        m.dx = DerivativeVar(m.x)

        def equation(m, i, t):
            return self.equations[i](_Unknowns(m, t, self.states), m.k, m.u)

        m.first = pyo.Constraint(states, rule=lambda m, i: m.x[i, 0] == self.start(m.u)[i])
        m.ode = pyo.Constraint(states, m.t, rule=lambda m, i, t: m.dx[i, t] == equation(m, i, t))
        m.law = pyo.Constraint(algebraic, m.t, rule=lambda m, i, t: equation(m, self.states + i, t) == 0)
        return m

    def declare(self, m=None, **options):
        m = self.build() if m is None else m
        outputs = {f"y{i}": m.x[i, :] if i < self.states else m.z[i - self.states, :] for i in self.outputs}
        inputs = {"u0": m.u[0], "u1": m.u[1], "t": m.t}
        return oed.ProcessModel(m, inputs=inputs, parameters=[m.k], outputs=outputs, relative=True, **options)

    def grid(self, points):
        levels = {f"u{i}": np.linspace(*limits, points) for i, limits in enumerate(self.ranges)}
        return oed.Grid({**levels, "t": self.times})

    def sample(self, count):
        return np.random.default_rng(0).uniform(*np.transpose(self.ranges), (count, 2))

    def sundials(self, tolerance, floor=1.0):
        """Maps the inputs to the relative Jacobians (times, outputs, parameters), by CVODES or IDAS.

        The absolute tolerance is `floor` times the relative one.
        """
        size, count, states = len(self.equations), len(self.nominal), self.states
        all_, scale, u = ca.SX.sym("y", size, 1 + count), ca.SX.sym("scale", count), ca.SX.sym("u", 2)
        y, units = all_[:, 0], ca.DM([*[1] * states, *self.algebraic])
        f = ca.vertcat(*(equation(y * units, scale * self.nominal, u) for equation in self.equations)) / units
        # The sensitivity equations written out, which is quicker in CasADi than differentiating the integrator.
        both = ca.horzcat(f, ca.jacobian(f, y) @ all_[:, 1:] + ca.jacobian(f, scale))
        both = ca.substitute(both, scale, ca.DM.ones(count))
        problem = {"x": ca.vec(all_[:states, :]), "p": u, "ode": ca.vec(both[:states, :])}
        options = {"reltol": tolerance, "abstol": tolerance * floor, "max_num_steps": 10**6, "linear_solver": "csparse"}
        if self.algebraic:
            problem.update(z=ca.vec(all_[states:, :]), alg=ca.vec(both[states:, :]))
            options.update(suppress_algebraic=True, calc_ic=False, step0=0.01 * tolerance * floor**2)
            implicit = {"x": problem["z"], "p": ca.vertcat(problem["x"], u), "g": problem["alg"]}
            root = ca.rootfinder("start", "newton", implicit, {"abstol": 1e-13, "line_search": False})
        integrator = ca.integrator("loop", "idas" if self.algebraic else "cvodes", problem, 0, self.times, options)
        starting = ca.Function("start", [u], [ca.vertcat(*self.start(u), ca.SX(states * count, 1))])
        guess = np.append(np.ones(size - states), np.zeros((size - states) * count))

        def jacobians(inputs):
            x0 = starting(inputs)
            found = integrator(x0=x0, z0=root(guess, ca.vertcat(x0, inputs)) if self.algebraic else [], p=inputs)
            parts = [found[name].full().reshape(1 + count, -1, len(self.times)) for name in ("xf", "zf")]
            return (np.concatenate(parts, axis=1) * units.full())[1:, self.outputs].transpose(2, 1, 0)

        return jacobians


class _Unknowns:
    def __init__(self, m, t, states):
        self._m, self._t, self._states = m, t, states

    def __getitem__(self, i):
        return self._m.x[i, self._t] if i < self._states else self._m.z[i - self._states, self._t]


ROBERTSON = System(
    [
        lambda y, k, u: -u[1] * k[0] * y[0] + k[1] * y[1] * y[2],
        lambda y, k, u: u[1] * k[0] * y[0] - k[1] * y[1] * y[2] - k[2] * y[1] ** 2,
        lambda y, k, u: k[2] * y[1] ** 2,
    ],
    start=lambda u: [u[0], 0, 0],
    nominal=[0.04, 1e4, 3e7],
    ranges=[(0.5, 2), (0.5, 2)],
    times=np.geomspace(0.1, 4000, 20),
    outputs=[0, 1, 2],
)

HIRES = System(
    [
        lambda y, k, u: -k[0] * y[0] + k[1] * y[1] + k[2] * y[2] + u[1],
        lambda y, k, u: k[0] * y[0] - (k[1] + k[2]) * y[1],
        lambda y, k, u: -(k[2] + k[0]) * y[2] + k[1] * y[3] + 0.035 * y[4],
        lambda y, k, u: k[2] * y[1] + k[0] * y[2] - (k[1] + k[3]) * y[3],
        lambda y, k, u: -(k[0] + 0.035) * y[4] + k[1] * (y[5] + y[6]),
        lambda y, k, u: -k[4] * y[5] * y[7] + k[3] * y[3] + k[0] * y[4] - k[1] * y[5] + 0.69 * y[6],
        lambda y, k, u: k[4] * y[5] * y[7] - (k[1] + 1.38) * y[6],
        lambda y, k, u: -k[4] * y[5] * y[7] + (k[1] + 1.38) * y[6],
    ],
    start=lambda u: [u[0], 0, 0, 0, 0, 0, 0, 0.0057],
    nominal=[1.71, 0.43, 8.32, 0.69, 280],
    ranges=[(0.5, 1.5), (0.0005, 0.001)],
    times=np.linspace(0, 321.8122, 21)[1:],
    outputs=[0, 5, 7],
)


def _akzo(*factors):
    rates = (
        lambda y, k: k[0] * y[0] ** 4 * y[1] ** 0.5,
        lambda y, k: k[1] * y[2] * y[3],
        lambda y, k: k[1] / k[4] * y[0] * y[4],
        lambda y, k: k[2] * y[0] * y[3] ** 2,
        lambda y, k: k[3] * y[5] ** 2 * y[1] ** 0.5,
    )
    return lambda y, k, u: sum(factor * rate(y, k) for factor, rate in zip(factors, rates) if factor)


AKZO_NOBEL = System(
    [
        _akzo(-2, 1, -1, -1, 0),
        lambda y, k, u: _akzo(-0.5, 0, 0, -1, -0.5)(y, k, u) + 3.3 * (u[1] / 737 - y[1]),
        _akzo(1, -1, 1, 0, 0),
        _akzo(0, -1, 1, -2, 0),
        _akzo(0, 1, -1, 0, 1),
        lambda y, k, u: 115.83 * y[0] * y[3] - y[5],
    ],
    start=lambda u: [u[0], 0.00123, 0, 0.007, 0],
    nominal=[18.7, 0.58, 0.09, 0.42, 34.4],
    ranges=[(0.3, 0.5), (0.7, 1.1)],
    times=np.linspace(9, 180, 20),
    outputs=[0, 2, 4],
    algebraic=(0.36,),
)


def _binding(y, k, ligand, complex_, off):
    return 1e4 * y[1] * y[ligand] - k[off] * y[complex_]


#: Substrate, enzyme, their complex, product, and a dead-end complex of the product. Binding is fast.
ENZYME = System(
    [
        lambda y, k, u: -_binding(y, k, 0, 2, 0),
        lambda y, k, u: -_binding(y, k, 0, 2, 0) + k[1] * y[2] - _binding(y, k, 3, 4, 2) - k[3] * y[1],
        lambda y, k, u: _binding(y, k, 0, 2, 0) - k[1] * y[2],
        lambda y, k, u: k[1] * y[2] - _binding(y, k, 3, 4, 2),
        lambda y, k, u: _binding(y, k, 3, 4, 2),
    ],
    start=lambda u: [u[0], u[1], 0, 0, 0],
    nominal=[2e3, 20, 5e3, 2e-3],
    ranges=[(0.2, 2), (2e-4, 1e-3)],
    times=np.linspace(15, 300, 20),
    outputs=[0, 3],
)

#: An ester, the acid that it gives, and [H⁺], which catalyses the hydrolysis. No rearranging gives [H⁺] explicitly.
ACID = System(
    [
        lambda y, k, u: -(k[0] + k[1] * y[2]) * y[0],
        lambda y, k, u: (k[0] + k[1] * y[2]) * y[0],
        lambda y, k, u: y[2] - k[2] * y[1] / (k[2] + y[2]) - 1e-14 / y[2],
    ],
    start=lambda u: [u[0], u[1]],
    nominal=[2e-3, 15, 1.8e-5],
    ranges=[(0.2, 2), (0.001, 0.05)],
    times=np.linspace(5, 100, 20),
    outputs=[0, 2],
    algebraic=(1e-4,),
)


def bed(cells):
    """Dispersed flow, with fast uptake towards a Langmuir isotherm. The inputs are the feed and the flow."""

    def uptake(i):
        return lambda y, k, u: k[0] * (k[1] * k[2] * y[i] / (1 + k[2] * y[i]) - y[cells + i])

    def fluid(i):
        def rate(y, k, u):
            before, after = y[i - 1] if i else u[0], y[min(i + 1, cells - 1)]
            flow = u[1] * cells * (before - y[i]) + k[3] * cells**2 * (before - 2 * y[i] + after)
            return flow - 1.5 * uptake(i)(y, k, u)

        return rate

    return System(
        [*map(fluid, range(cells)), *map(uptake, range(cells))],
        start=lambda u: [0] * (2 * cells),
        nominal=[50, 4, 2, 0.02],
        ranges=[(0.5, 2), (0.5, 1.5)],
        times=np.linspace(0.75, 15, 20),
        outputs=[cells // 2, cells - 1],
    )


SYSTEMS = {
    "Robertson": ROBERTSON,
    "HIRES": HIRES,
    "Chemical Akzo Nobel": AKZO_NOBEL,
    "enzyme": ENZYME,
    "acid equilibrium": ACID,
    "bed of 40 cells": bed(40),
}


def swept_jacobians(system, model, inputs):
    """(trajectories, times, outputs, parameters), from one batch as in a sweep."""
    table = pd.DataFrame([(*point, time) for point in inputs for time in system.times], columns=["u0", "u1", "t"])
    evaluator = evaluator_of(model)
    jacobians = evaluate(evaluator, table, evaluator.parameters.nominal).jacobians
    return jacobians.reshape(len(inputs), len(system.times), len(system.outputs), -1)


def errors(found, reference):
    """For arrays (trajectories, times, outputs, parameters): relative to each trajectory's largest of that entry."""
    return np.abs(found - reference).max(axis=1) / np.abs(reference).max(axis=1)
