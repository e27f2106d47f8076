"""NumPy's polynomials of the time, against their integrals."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.polynomial import Chebyshev, Legendre, Polynomial, polynomial
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

#: Each of these is 3 t² + 2 t + 1.
WITH_NUMBERS = {
    "list": lambda m, t: np.polyval([3, 2, 1], t),
    "array": lambda m, t: np.polyval(np.array([3.0, 2, 1]), t),
    "shifted": lambda m, t: np.polyval((3, 8, 6), t - 1),
    "constant": lambda m, t: np.polyval([1], t) + np.polyval([3, 2, 0], t),
    "keywords": lambda m, t: np.polyval(x=t, p=[3, 2, 1]),
    "poly1d": lambda m, t: np.poly1d([3, 2, 1])(t),
    "polyval of poly1d": lambda m, t: np.polyval(np.poly1d([3, 2, 1]), t),
    "ascending": lambda m, t: polynomial.polyval(t, [1, 2, 3]),
    "Polynomial": lambda m, t: Polynomial([1, 2, 3])(t),
    "fitted": lambda m, t: Polynomial.fit([0, 1, 2], [1, 6, 17], 2)(t),
    "Chebyshev": lambda m, t: Chebyshev.fit([0, 1, 2], [1, 6, 17], 2)(t),
    "Legendre": lambda m, t: Legendre.fit([0, 1, 2], [1, 6, 17], 2)(t),
    "time in a coefficient": lambda m, t: np.polyval([3 * t + 2, 1], t),
    "profile as a coefficient": lambda m, t: np.polyval([m.ramp[t], 1], t),
}
WITH_COMPONENTS = {
    "members": lambda m, t: np.polyval([m.c[0], m.c[1], m.c[2]], t),
    "mixed": lambda m, t: np.polyval([m.c[0], m.c[1], 1], t) + m.c[2] - 1,
    "indexed": lambda m, t: np.polyval(m.c, t),
    "ascending": lambda m, t: polynomial.polyval(t, [m.c[2], m.c[1], m.c[0]]),
    "scaled time": lambda m, t: np.polyval([m.c[0], m.c[1], m.c[2]], t * m.one),
}


def accumulation(rate, kind=pyo.Param):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.one = pyo.Param(initialize=1, mutable=True)
    m.ramp = pyo.Param(m.t, initialize=lambda m, t: 3 * t + 2)
    m.c = kind(range(3), initialize={0: 3, 1: 2, 2: 1}, **({"mutable": True} if kind is pyo.Param else {}))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * rate(m, t))
    return m


@pytest.mark.parametrize("style", WITH_NUMBERS)
def test_polynomial_with_numbers(style):
    m = accumulation(WITH_NUMBERS[style])
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.x])
    assert model.predict({"t": 2}).iloc[0] == pytest.approx(0.5 * (8 + 4 + 2))


@pytest.mark.parametrize("kind", [pyo.Param, pyo.Var])
@pytest.mark.parametrize("style", WITH_COMPONENTS)
def test_coefficients_can_be_estimated(style, kind):
    m = accumulation(WITH_COMPONENTS[style], kind)
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.c], outputs=[m.x])
    assert model.predict({"t": 2}).iloc[0] == pytest.approx(7)
    assert model.jacobian({"t": 2}).iloc[0].tolist() == pytest.approx([0.5 * 8 / 3, 0.5 * 2, 0.5 * 2])
