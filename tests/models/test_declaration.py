"""What a model says besides its equations is followed or refused, and never ignored."""

import numpy as np
import pyomo.environ as pyo
import pytest
from stages import declare, stages

import pyomo_oed as oed


@pytest.mark.parametrize("kind", [pyo.Var, lambda **options: pyo.Param(mutable=True, **options)], ids=["Var", "Param"])
@pytest.mark.parametrize(
    ("domain", "best"),
    [
        (lambda: pyo.PositiveIntegers, 3),
        (lambda: pyo.Binary, 1),
        (lambda: pyo.RangeSet(1, 9, 4), 5),
        (lambda: pyo.Set(initialize=[1, 2.5, 7]), 2.5),
        (lambda: pyo.PercentFraction, 1),
    ],
)
@pytest.mark.parametrize("space", [oed.Box({"n": (0.2, 10)}), oed.Grid({"n": np.linspace(0, 10, 61)})], ids=type)
def test_design_keeps_to_the_domain_of_an_input(kind, domain, best, space):
    result = oed.DesignProblem(declare(stages(kind(within=domain(), initialize=1))), space).solve()
    assert result.design["n"].tolist() == pytest.approx([best], rel=1e-5)


def test_values_outside_a_domain_are_named():
    model = declare(stages(pyo.Var(within=pyo.Integers, initialize=1)))
    with pytest.raises(oed.ModelError, match="has n outside its domain, Integers"):
        model.predict({"n": 2.5})
    with pytest.raises(oed.InputError, match="no value from 2.2 to 2.8"):
        oed.DesignProblem(model, oed.Box({"n": (2.2, 2.8)}))
    even = declare(stages(pyo.Var(within=pyo.RangeSet(0, None, 2), initialize=2)))
    with pytest.raises(oed.InputError, match="levels="):
        oed.DesignProblem(even, oed.Box({"n": (0, 1e9)}))
    with pytest.raises(oed.ModelError, match="PositiveReals"):
        declare(stages(pyo.Param(within=pyo.PositiveReals, initialize=1, mutable=True))).predict({"n": 0})
