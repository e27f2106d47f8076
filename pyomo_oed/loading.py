"""Reading a saved result of either kind, or a saved fit."""

from __future__ import annotations

from typing import overload

from .errors import InputError, listing
from .fitting.result import Fit
from .fitting.saved.format import FIT_FORMAT, SavedFit, restore_fit
from .fitting.saved.joint import JOINT_FIT_FORMAT, SavedJointFit, restore_joint_fit
from .hints import FilePath
from .interrupt import interruptible
from .models.model import Model, evaluator_of
from .results.codec import read_record
from .results.discrimination import DiscriminationResult
from .results.record import Record
from .results.result import Result
from .results.saved import DISCRIMINATION_FORMAT, RESULT_FORMAT


@overload
def load(path: FilePath, *, model: None = None) -> Result | DiscriminationResult: ...


@overload
def load(path: FilePath, *, model: Model) -> Fit: ...


@interruptible
def load(path: FilePath, *, model: Model | None = None) -> Result | DiscriminationResult | Fit:
    """Read what `Result.save`, `DiscriminationResult.save` or `Fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        The JSON file.
    model : ProcessModel, FunctionModel or JointModel, optional
        For a fit, and only for that: the model that was given to `fit`. Its nominal parameters may have changed. It is
        solved at the estimates, to see that it is that model, and nothing is fitted again.

    Returns
    -------
    Result, DiscriminationResult or Fit
        A result serves for everything but `plot_sensitivity` and `plot_samples`, which need the model. A fit serves
        for everything.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, is larger than 4 GiB, or comes from a later release. For a fit, also if
        `model` is missing, or has other names, units, noise, random effects or predictions than the fitted one.
    """
    record = read_record(path, [RESULT_FORMAT, DISCRIMINATION_FORMAT, FIT_FORMAT, JOINT_FIT_FORMAT])
    if isinstance(record, SavedJointFit):
        if model is None:
            raise InputError(
                f"{path} holds a fit, which needs its model: load(path, model=model). That is a JointModel of the rigs "
                f"{listing(record.rigs.names)}."
            )
        return Fit(model, restore_joint_fit(record, evaluator_of(model), path))
    if isinstance(record, SavedFit):
        if model is None:
            declared = record.model
            raise InputError(
                f"{path} holds a fit, which needs its model: load(path, model=model). That has the inputs "
                f"{listing(declared.inputs) or '(none)'}, the parameters {listing(declared.parameters)} and the "
                f"outputs {listing(declared.outputs)}."
            )
        return Fit(model, restore_fit(record, evaluator_of(model), path))
    if model is not None:
        raise InputError(f"{path} holds a design and no fit, so it takes no model=. Leave that out.")
    if isinstance(record, Record):
        return Result(**vars(record))
    return DiscriminationResult(**vars(record))
