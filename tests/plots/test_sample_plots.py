import copy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from schedules import THETA, random_case, series

import pyomo_oed as oed


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_markers_lie_on_the_curves_where_a_sensor_reads_that_output():
    plan = random_case(3).problem().exact(1)
    axes, u = oed.plot_samples(plan).figure.axes, plan.design["u"][0]
    for ax, output, sensor in zip(axes, "AB", ["titration", "probe"]):
        curve, marks = ax.lines[:2]
        assert marks.get_xdata().tolist() == plan.samples["t"][plan.samples["sensor"] == sensor].tolist()
        for line in (curve, marks):
            assert line.get_ydata() == pytest.approx(series({"u": u, "t": np.array(line.get_xdata())}, THETA)[output])
    with pytest.raises(oed.InputError, match="Choose among the outputs A, B"):
        oed.plot_samples(plan, "C")
    with pytest.raises(oed.InputError, match="no model"):
        oed.plot_samples(copy.deepcopy(plan))


def test_the_gain_of_the_best_schedule_touches_its_bound_at_the_support():
    result = random_case(1, settings=6).problem().solve(runs=3, budgets=[oed.Budget("cost", total=300)])
    curve, bound, support = oed.plot_sensitivity(result).lines
    assert max(curve.get_ydata()) == pytest.approx(bound.get_ydata()[0], rel=1e-5)
    assert support.get_ydata() == pytest.approx(bound.get_ydata()[0], rel=1e-5)
