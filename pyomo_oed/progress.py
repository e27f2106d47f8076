"""A progress bar that appears only for long work, in a terminal or a notebook."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int | None, description: str, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields a function that advances the bar."""
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda count: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and then uses text.
        from tqdm.auto import tqdm

    # With miniters=0, a run of quick steps does not silence the bar during the slow ones that follow.
    with tqdm(
        total=total, desc=description, unit=f" {unit}", unit_scale=total is not None, delay=2, leave=False, miniters=0
    ) as bar:
        yield bar.update
