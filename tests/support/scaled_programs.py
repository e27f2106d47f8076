"""Small programs with scaling factors, on which Ipopt's absolute tolerances decide where it stops."""

import pyomo.environ as pyo


def triple_root(row=1.0, variable=1.0):
    """Newton's method gains only a factor of 27/8 an iteration, so the residual ends just below its tolerance."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=(m.x - 2) ** 3 == 0)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.law, row), (m.x, variable)])
    return m


def flat_minimum(objective=1.0, variable=1.0):
    """The gradient falls as slowly as the triple root's residual."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.objective = pyo.Objective(expr=(m.x - 2) ** 4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.objective, objective), (m.x, variable)])
    return m


def active_inequality(objective=1.0, row=1.0):
    """The optimum is x = 2. The barrier holds x above that, and a relaxed bound lets it fall below."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.objective = pyo.Objective(expr=m.x)
    m.law = pyo.Constraint(expr=m.x >= 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.objective, objective), (m.law, row)])
    return m
