"""Reading a saved result of either kind."""

from __future__ import annotations

from ..hints import FilePath, Json
from . import discrimination_record, saved
from .discrimination import DiscriminationResult
from .result import Result


def load(path: FilePath) -> Result | DiscriminationResult:
    """Read a result that `Result.save` or `DiscriminationResult.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        The JSON file.

    Returns
    -------
    Result or DiscriminationResult
        It serves for everything but `plot_sensitivity` and `plot_samples`, which need the model.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, is larger than 4 GiB, or comes from a later release.
    """
    return saved.read_saved(path, [saved.KIND, discrimination_record.KIND], _result_from)


def _result_from(content: dict[str, Json], path: FilePath) -> Result | DiscriminationResult:
    if content["format"] == saved.KIND:
        return Result(**vars(saved.record_from(content, path)))
    return DiscriminationResult(**vars(discrimination_record.discrimination_from(content, path)))
