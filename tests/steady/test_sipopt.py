"""Sensitivities from sIPOPT."""

import pathlib
import sys

import benzene
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.steady import sipopt


def test_sipopt_at_an_active_bound():
    point = {"feed": 60, "volume": 20}
    exact, theirs = (
        benzene.declare(benzene.build(), sensitivities=method).jacobian(point) for method in ("kkt", "sipopt")
    )
    np.testing.assert_allclose(theirs, exact, rtol=1e-5)


def test_empty_answer_from_sipopt_is_an_error():
    model = benzene.declare(benzene.build(), sensitivities="sipopt")
    for name in ("sens_state_0", "sens_state_1", "sens_init_constr"):
        evaluator_of(model).solver._model.component(name).datatype = pyo.Suffix.FLOAT
    with pytest.raises(oed.ModelError, match="returned no sensitivities"):
        model.jacobian()


def test_ipopt_sens_comes_first_and_its_absence_is_explained(monkeypatch, tmp_path):
    import pounce

    port = next(pathlib.Path(pounce.__file__).parent.glob("bin/pounce*"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "pyomo_pounce", None)
    with pytest.raises(oed.ModelError, match="pip install pyomo-pounce"):
        benzene.declare(benzene.build(), sensitivities="sipopt")
    (tmp_path / "ipopt_sens").symlink_to(port)  # The port speaks the same protocol.
    assert str(tmp_path) in sipopt._solver().executable()
    jacobian = benzene.declare(benzene.build(), sensitivities="sipopt").jacobian({"feed": 60, "volume": 20})
    assert jacobian.iloc[0, 0] == pytest.approx(-0.58925311)
