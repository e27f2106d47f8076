"""A model tells its inputs, outputs and parameters."""

import pytest
from tank import stirred_tank

import pyomo_oed as oed


def test_a_pyomo_model():
    model = stirred_tank()
    jacobian = model.jacobian({"T": 320, "tau": 5})
    assert model.inputs == ["T", "tau"]
    assert model.outputs == list(jacobian.index)
    assert list(model.parameters.index) == list(jacobian.columns)


def test_a_function_and_its_other_parameters():
    model = oed.FunctionModel(lambda x, p: [p["a"], p["b"] * x["t"]], inputs=["t"], parameters={"a": 1, "b": 2})
    model.inputs.clear()
    values = model.parameters
    values["a"] = 9
    assert (model.inputs, model.outputs) == (["t"], ["y[0]", "y[1]"])
    assert model.at({"b": 5}).parameters.to_dict() == {"a": 1, "b": 5}


def test_a_function_without_an_answer_at_one():
    model = oed.FunctionModel(lambda x, p: {"rate": p[x["lot"]]}, inputs=["lot"], parameters={"a": 1})
    with pytest.raises(oed.ModelError, match="Call model.predict"):
        _ = model.outputs
    model.predict({"lot": "a"})
    assert model.outputs == ["rate"]
