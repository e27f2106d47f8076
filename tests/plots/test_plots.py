import laboratory_loop
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
import williams_otto
from helpers import polynomial

import pyomo_oed as oed


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_support_touches_the_bound():
    ax = plt.subplots()[1]
    assert oed.plot_sensitivity(polynomial(2).solve(), ax=ax) is ax
    curve, bound, support = ax.lines
    x = curve.get_xdata()
    np.testing.assert_allclose(curve.get_ydata(), 3 - 4.5 * x**2 * (1 - x**2), atol=1e-8)
    assert [*bound.get_ydata(), *support.get_ydata()] == pytest.approx([3] * 5)
    assert oed.plot_sensitivity(polynomial(2).evaluate({"x": [-1, 0.5, 1]})).lines[0].get_ydata().max() > 4


def test_slices_of_more_inputs():
    result = oed.DesignProblem(williams_otto.declare(williams_otto.build()), williams_otto.grid(11)).solve()
    ax = oed.plot_sensitivity(result, ["T", "t"], at={"F": 23})
    assert ax.collections[0].get_array().max() == pytest.approx(6) and "F = 23" in ax.get_title()
    assert len(oed.plot_design(result).collections[0].get_offsets()) == len(result.design)
    assert oed.plot_convergence(result).lines[0].get_ydata()[-1] == pytest.approx(result.gap, abs=1e-12)
    with pytest.raises(oed.InputError, match="inputs F, T, t"):
        oed.plot_design(result, "pressure")


def test_ellipses_have_the_right_size():
    problem = polynomial(1)
    ax = oed.plot_ellipses({"best": problem.solve(), "narrow": problem.evaluate({"x": [-0.5, 0.5]})}, runs=4)
    radius = (5.991465 / 4) ** 0.5
    assert [line.get_ydata().max() for line in ax.lines[:2]] == pytest.approx([radius, 2 * radius], rel=1e-5)


def test_the_whole_laboratory_loop(tmp_path):
    plan, precision = laboratory_loop.main(tmp_path, repeats=60)
    assert laboratory_loop.hours(oed.read_table(tmp_path / "run_sheet.xlsx")).sum() <= 24 + 1e-12
    assert plan.design["runs"].sum() == 12 and plan.efficiency > 0.99 and (tmp_path / "plan.png").exists()
    # Three standard errors of a standard deviation from 60 samples.
    np.testing.assert_allclose(precision["refitted"], precision["standard_error"], rtol=3 / (2 * 60) ** 0.5)
    assert oed.plot_design(plan).get_xlabel() == "temperature [K]"


def test_profiles_are_drawn_with_their_shapes_even_after_saving(tmp_path):
    m = pyo.ConcreteModel()
    m.k, m.u, m.v = pyo.Param(initialize=1, mutable=True), pyo.Var(range(5)), pyo.Var(range(5), units=pyo.units.K)
    inputs = [oed.Profile(m.u, [0, 2]), oed.Profile(m.v, [0, 3], "ramps")]
    model = oed.ProcessModel(
        m, inputs=inputs, parameters=[m.k], outputs=[m.k * (m.u[4] - m.u[0] + m.v[0] - m.v[3] + 9)]
    )
    oed.DesignProblem(model, oed.Grid({"u": [0, 1], "v": [2, 3]})).exact(1).save(tmp_path / "plan.json")
    steps, ramps = oed.plot_profiles(plan := oed.load(tmp_path / "plan.json")).figure.axes
    assert steps.lines[0].get_xydata().tolist() == [[0, 0], [2, 1], [5, 1]] and ramps.get_ylabel() == "v [K]"
    assert ramps.lines[0].get_xydata().tolist() == [[0, 3], [3, 2], [4, 2]]
    assert [axes.lines[0].get_drawstyle() for axes in (steps, ramps)] == ["steps-post", "default"]
    with pytest.raises(oed.InputError, match="profiles u, v"):
        oed.plot_profiles(plan, "w")
    plt.close("all")
