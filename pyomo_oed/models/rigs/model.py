"""The class `JointModel`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from ...errors import InputError, generator_of, listing
from ...hints import Point, TableLike
from ...interrupt import interruptible
from ...tables.rig_frames import RIG, naming_rig
from ..evaluator import Evaluator
from ..model import Model, evaluator_of
from ..simulation import simulate_runs
from .declaration import require_usable_names
from .evaluator import JointEvaluator
from .stacked import slices_of
from .tables import joined_by_rig, read_by_rig

#: Each rig draws its noise from a seed below this, so that no two have the same errors.
_SEEDS = 2**63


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
        If the rigs disagree on a shared parameter or on ``relative``, or one has a quantity called ``rig``.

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

    def predict(self, point: Point | None = None) -> pd.Series:
        """Compute the outputs of one experiment on one rig, at the nominal parameters.

        Parameters
        ----------
        point : dict
            The name of the rig under ``rig``, and its inputs as for its own model.

        Returns
        -------
        pandas.Series
            That rig's outputs by name, without noise.
        """
        rig, settings = self._read_point(point)
        with naming_rig(rig):
            return self._model_of(rig).predict(settings)

    def jacobian(self, point: Point | None = None) -> pd.DataFrame:
        """Compute the sensitivities of one experiment on one rig.

        Parameters
        ----------
        point : dict
            The name of the rig under ``rig``, and its inputs as for its own model.

        Returns
        -------
        pandas.DataFrame
            ∂y/∂θ, with a row for each output of that rig, and a column for each parameter of all rigs.
        """
        rig, settings = self._read_point(point)
        with naming_rig(rig):
            jacobian = self._model_of(rig).jacobian(settings)
        return jacobian.reindex(columns=self._joint.parameters.names, fill_value=0.0)

    def information(self, point: Point | None = None) -> pd.DataFrame:
        """Compute the Fisher information of one run on one rig.

        Parameters
        ----------
        point : dict
            The name of the rig under ``rig``, and its inputs as for its own model.

        Returns
        -------
        pandas.DataFrame
            JᵀV⁻¹J, labelled on both sides by the parameters of all rigs.
        """
        rig, settings = self._read_point(point)
        with naming_rig(rig):
            information = self._model_of(rig).information(settings)
        names = self._joint.parameters.names
        return information.reindex(index=names, columns=names, fill_value=0.0)

    def check(self, point: Point | None = None) -> pd.DataFrame:
        """Set one rig's Jacobian at one point beside differences of its predictions.

        Parameters
        ----------
        point : dict
            The name of the rig under ``rig``, and its inputs as for its own model.

        Returns
        -------
        pandas.DataFrame
            What ``check`` of that rig's own model returns.
        """
        rig, settings = self._read_point(point)
        with naming_rig(rig):
            return self._model_of(rig).check(settings)

    @interruptible
    def simulate(self, runs: TableLike | Mapping[str, TableLike], *, seed: int = 0) -> pd.DataFrame:
        """Make up the data of some runs on several rigs, each with its own random errors.

        Parameters
        ----------
        runs : DataFrame, dict of tables by rig, or Result
            A plan, a run sheet, or any table with a column ``rig``. Each rig's rows are read as by its own model.
        seed : int, default 0
            The same seed gives the same noise.

        Returns
        -------
        pandas.DataFrame
            One table with a column ``rig``, which `fit` takes. A row is empty under the columns of other rigs.
        """
        rigs = self._joint.rigs
        seeds = dict(zip(rigs, generator_of(seed).integers(_SEEDS, size=len(rigs)).tolist()))
        given = read_by_rig(runs, rigs, "the runs")
        if not given.tables:
            raise InputError("There are no runs to simulate.")
        parts = {}
        for rig, table in given.tables.items():
            with naming_rig(rig):
                parts[rig] = simulate_runs(rigs[rig], table, seeds[rig])
        positions = given.positions
        if any(len(part) != len(positions[rig]) for rig, part in parts.items()):  # Some rows stood for several runs.
            positions = {rig: np.r_[rows] for rig, rows in slices_of({rig: len(parts[rig]) for rig in parts}).items()}
        return joined_by_rig(parts, positions, pd.RangeIndex(sum(map(len, parts.values()))))

    def _read_point(self, point: Point | None) -> tuple[str, Point]:
        """Return a point's rig and its other entries, less the gaps that a row of a table has for other rigs."""
        rigs = self._joint.rigs
        settings = dict(point) if isinstance(point, Mapping | pd.Series) else {}
        rig = settings.pop(RIG, None)
        if not isinstance(rig, str) or rig not in rigs:
            raise InputError(
                f"A point of a JointModel needs an entry {RIG!r} with one of {listing(rigs)}, not {rig!r}."
            )
        foreign = set(self.inputs) - set(rigs[rig].inputs.names)
        return rig, {
            name: value for name, value in settings.items() if not (name in foreign and pd.isna(value) is True)
        }

    def _model_of(self, rig: str) -> Model:
        return Model(self._joint.rigs[rig])

    @property
    def _joint(self) -> JointEvaluator:
        return cast(JointEvaluator, self._evaluator)


def rigs_of(model: Model) -> dict[str, Evaluator] | None:
    """Return each rig's own evaluator, or None unless this is a JointModel."""
    evaluator = evaluator_of(model)
    return dict(evaluator.rigs) if isinstance(evaluator, JointEvaluator) else None
