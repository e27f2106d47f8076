"""A column of standard deviations, against the closed form of weighted least squares."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from files import read

import pyomo_oed as oed

X = np.arange(1.0, 9)
SD = np.array([0.1, 0.5, 0.2, 1.0, 0.05, 0.3, 0.7, 0.2])
Y = 300 + 2 * X + SD * np.random.default_rng(0).standard_normal(8)
TABLE = pd.DataFrame({"x": X, "y": Y, "y_sd": SD})


def line(units=pyo.units.K, noise=3.0):
    m = pyo.ConcreteModel()
    m.x, m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=290), pyo.Var(initialize=1)
    m.y, m.z = pyo.Var(units=units), pyo.Var()
    m.line = pyo.Constraint(expr=m.y == m.a + m.b * m.x)
    m.slope = pyo.Constraint(expr=m.z == m.b)
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.a, m.b], outputs=[m.y, m.z], noise=noise)


def assert_weighted(fit, regressors=None, values=Y, deviations=SD, scale=1.0):
    regressors = np.column_stack([X**0, X]) if regressors is None else regressors
    weighted = regressors / deviations[:, None]
    covariance = np.linalg.inv(weighted.T @ weighted)
    np.testing.assert_allclose(fit.parameters["estimate"], covariance @ weighted.T @ (values / deviations), rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, scale**2 * covariance, rtol=1e-6)


@pytest.mark.parametrize("noise", [3.0, oed.Noise(relative=0.1), oed.Noise(covariance=np.diag([9.0, 4.0]))])
def test_each_row_has_its_own_weight_whatever_the_models_noise(noise):
    fit = oed.fit(line(noise=noise), TABLE, sd={"y": "y_sd"})
    assert_weighted(fit)
    assert "its own standard deviation" in str(fit) and "not used" not in str(fit)


def test_other_outputs_keep_the_models_noise_and_gaps_need_no_deviation():
    table = pd.concat([TABLE, pd.DataFrame({"x": [1.0], "z": [2.5]})], ignore_index=True)
    regressors = np.vstack([np.column_stack([X**0, X]), [0, 1]])
    fit = oed.fit(line(noise=0.1), table, sd={"y": "y_sd"})
    assert_weighted(fit, regressors, np.append(Y, 2.5), np.append(SD, 0.1))


def test_the_estimated_noise_scales_them_and_a_plan_builds_on_that():
    fit = oed.fit(line(), TABLE, sd={"y": "y_sd"}, estimate_noise=True)
    assert_weighted(fit, scale=np.sqrt(fit.chi_square / 6))
    judged = oed.DesignProblem(fit.model, oed.Grid({"x": X})).evaluate(fit)
    np.testing.assert_allclose(judged.precision()["standard_error"], fit.parameters["standard_error"], rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "name"),
    [
        ({"y (°C)": Y - 273.15, "y_sd": SD}, "y_sd"),
        ({"y (°C)": Y - 273.15, "y_sd (°C)": SD}, "y_sd"),
        ({"y (mK)": 1e3 * Y, "y_sd": 1e3 * SD}, "y_sd"),
        ({"y (mK)": 1e3 * Y, "y (sd)": 1e3 * SD}, "y (sd)"),
        ({"y (°F)": (Y - 273.15) * 1.8 + 32, "SD [mK]": 1e3 * SD}, "SD"),
        ({"y": Y, "SD (n=3)": SD}, "SD (n=3)"),
        ({"y": Y, "SD (mK)": 1e3 * SD}, "SD (mK)"),
        ({"y": 1e3 * Y, "s": 1e3 * SD, "units": "y in mK"}, "s"),
        ({"y": Y, "s": 1e3 * SD, "units": "s in mK"}, "s"),
    ],
)
def test_a_deviation_has_its_own_unit_or_that_of_its_measurement(tmp_path, columns, name):
    table = pd.DataFrame({"x": X, **columns})
    for given in (table, read(tmp_path, table.to_csv(index=False))):
        assert_weighted(oed.fit(line(), given, sd={"y": name}))


def test_one_column_serves_all_species_of_a_long_table(tmp_path):
    rows = [f"{x},y,{1e3 * y},mK,{1e3 * sd}" for x, y, sd in zip(X, Y, SD)] + ["1,z,2.5,-,0.1"]
    (tmp_path / "long.csv").write_text("\n".join(["x,what,value,unit,sd", *rows]))
    fit = oed.fit(line(), oed.read_table(tmp_path / "long.csv", long=("what", "value")), sd={"y": "sd", "z": "sd"})
    assert_weighted(fit, np.vstack([np.column_stack([X**0, X]), [0, 1]]), np.append(Y, 2.5), np.append(SD, 0.1))


@pytest.mark.parametrize("heading", ["y_sd", "SD", "Std Dev", "Std. Dev.", "Std. dev. y", "y error (K)", "±"])
def test_a_column_that_looks_like_deviations_is_asked_about(heading):
    table = TABLE.rename(columns={"y_sd": heading})
    with pytest.warns(oed.OEDWarning, match="looks like standard deviations"):
        oed.fit(line(), table)
    assert_weighted(oed.fit(line(), table, sd={}), deviations=np.full(8, 3.0))


def test_a_design_does_not_pass_over_deviations_in_silence():
    problem = oed.DesignProblem(line(), oed.Grid({"x": X}))
    with pytest.warns(oed.OEDWarning, match=r"pass fit\(model, table, sd={'y': 'y_sd'}\) in place"):
        problem.exact(2, previous=TABLE)
    with pytest.warns(oed.OEDWarning, match="looks like standard deviations"):
        problem.evaluate(TABLE)


@pytest.mark.parametrize("heading", ["x_sd", "speed", "error code", "sensor voltage"])
def test_other_columns_are_not(heading):
    assert heading in " ".join(str(oed.fit(line(), TABLE.rename(columns={"y_sd": heading}))).split())


@pytest.mark.parametrize(
    ("table", "sd", "message"),
    [
        (TABLE, "y_sd", "is a dict"),
        (TABLE, {"y": 0.1}, "is a dict"),
        (TABLE, {"w": "y_sd"}, "the outputs are y, z"),
        (TABLE.assign(y_sd=-SD), {"x": "y_sd"}, "row 0 is negative"),
        (TABLE, {"y": "sd"}, "those of the data are"),
        (TABLE.assign(y_sd=np.r_[np.nan, SD[1:]]), {"y": "y_sd"}, "row 0 is empty, but y was measured"),
        (TABLE.assign(y_sd=np.r_[SD[1:], 0]), {"y": "y_sd"}, "row 7 is not positive"),
        (TABLE.assign(runs=3), {"y": "y_sd"}, "count several runs"),
        (TABLE.rename(columns={"y_sd": "y_sd (%)"}), {"y": "y_sd"}, "seems to be relative"),
        (TABLE.rename(columns={"y_sd": "RSD"}), {"y": "RSD"}, "seems to be relative"),
        (TABLE.rename(columns={"y_sd": "y_sd (Klevin)"}), {"y": "y_sd"}, "not a unit that is known"),
    ],
)
def test_deviations_that_are_unclear_are_refused(table, sd, message):
    with pytest.raises(oed.InputError, match=message):
        oed.fit(line(), table, sd=sd)


def test_plain_deviations_beside_percent_cells_are_refused(tmp_path):
    model = line(pyo.units.dimensionless)
    table = TABLE.assign(y=[f"{100 * y}%" for y in Y])
    with pytest.raises(oed.InputError, match="fractions or percentage points"):
        oed.fit(model, read(tmp_path, table.to_csv(index=False)), sd={"y": "y_sd"})
    assert_weighted(oed.fit(model, {"x": X, "y (%)": 100 * Y, "y_sd (%)": 100 * SD}, sd={"y": "y_sd"}))


def test_correlated_noise_is_not_replaced():
    with pytest.raises(oed.InputError, match="correlated"):
        oed.fit(line(noise=oed.Noise(covariance=[[1, 0.5], [0.5, 1]])), TABLE, sd={"y": "y_sd"})
