"""The class `JointModel`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

from ...errors import InputError
from ..evaluator import Evaluator
from ..model import Model, evaluator_of
from .declaration import RIG, require_usable_names
from .evaluator import JointEvaluator


class JointModel(Model):
    """The models of several rigs, which share parameters by name.

    Each rig keeps its own inputs, outputs, noise and random effects, even where their names are those of another rig.
    A point or a table says under ``rig`` which one it is for. The errors of different rigs are independent.

    Parameters
    ----------
    models : dict
        A `ProcessModel` or a `FunctionModel` by the name of each rig. A parameter that several have is one parameter,
        within the bounds of all. They must agree on its nominal value and its unit.

    Raises
    ------
    InputError
        If ``models`` is not a dict of models by name.
    ModelError
        If the rigs disagree on a shared parameter or on ``relative``, or one has an input or output called ``rig``.

    Examples
    --------
    >>> batch = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 0.5})
    >>> tank = oed.FunctionModel(
    ...     lambda x, p: p["feed"] / (1 + p["k"] * x["tau"]), inputs=["tau"], parameters={"k": 0.5, "feed": 2.0}
    ... )
    >>> joint = oed.JointModel({"batch": batch, "tank": tank})
    >>> joint.parameters.to_dict()
    {'k': 0.5, 'feed': 2.0}
    """

    def __init__(self, models: Mapping[str, Model]) -> None:
        if not isinstance(models, Mapping) or not models:
            raise InputError('JointModel takes a dict of models by the name of each rig, as in {"still": still}.')
        for name, model in models.items():
            if isinstance(model, JointModel):
                raise InputError(f"The rig {name} is a JointModel itself. List its rigs beside the others.")
        rigs = {name: evaluator_of(model) for name, model in models.items()}
        require_usable_names(rigs)
        super().__init__(cast(Evaluator, JointEvaluator(rigs)))

    @property
    def inputs(self) -> list[str]:
        """``rig``, and the names of all rigs' inputs. One that several rigs use is listed once."""
        names = (name for rig in self._joint.rigs.values() for name in rig.inputs.names)
        return [RIG, *dict.fromkeys(names)]

    @property
    def outputs(self) -> list[str]:
        """The names of all rigs' outputs. One that several rigs use is listed once."""
        return list(dict.fromkeys(name for rig in self._joint.rigs.values() for name in rig.output_names()))

    @property
    def _joint(self) -> JointEvaluator:
        return cast(JointEvaluator, self._evaluator)


def rigs_of(model: Model) -> dict[str, Evaluator] | None:
    """Return each rig's own evaluator, or None unless this is a JointModel."""
    evaluator = evaluator_of(model)
    return dict(evaluator.rigs) if isinstance(evaluator, JointEvaluator) else None
