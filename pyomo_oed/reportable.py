"""The method `report`, for results and fits, whose layers lie below the plots that a report needs.

So this module only declares `html_of`, and the layers above register the page of each class with it.
"""

from __future__ import annotations

import os
from functools import singledispatch
from pathlib import Path

from .errors import InputError
from .files import write_for_user
from .hints import FilePath
from .interrupt import interruptible

#: A browser opens a file by its suffix. Insisting on one also keeps a report off a saved fit or a run sheet.
_SUFFIXES = (".html", ".htm")


@singledispatch
def html_of(subject: object) -> str:
    """Return the whole text of the subject's report."""
    raise NotImplementedError(f"No report is registered for a {type(subject).__name__}.")


class Reportable:
    """Gives a class the method `report`."""

    @interruptible
    def report(self, path: FilePath) -> None:
        """Write a report for a colleague who does not use Python: one HTML file, which needs no network.

        It opens with any warning, and then says in plain words what was found or planned, how sure that is, whether the
        model fits, and whether more runs would pay. The plan, the pictures, the data and the assumptions follow.

        Parameters
        ----------
        path : str or Path
            The ``.html`` file to write.

        Raises
        ------
        InputError
            If the name does not end in ``.html`` or ``.htm``, or the file cannot be written.

        Warns
        -----
        OEDWarning
            If a file at ``path`` held more than this package wrote. It is kept as, say, ``report.kept-1.html``.

        Examples
        --------
        >>> model = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 1})
        >>> plan = oed.DesignProblem(model, oed.Grid({"t": [0.5, 1, 2]})).exact(2)
        >>> plan.report("plan.html")  # doctest: +SKIP
        """
        if not isinstance(path, (str, os.PathLike)):
            raise InputError(f'report needs the path of a file, as in "report.html", not a {type(path).__name__}.')
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise InputError(f"A report is a web page, so its name must end in .html, which {path} does not.")
        write_for_user(path, html_of(self).encode("utf-8"))
