"""A plot as a picture of a report, drawn without pyplot and with the user's text as it was written."""

from __future__ import annotations

import io
import itertools
import logging
import textwrap
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

from ..plots.figures import detached_figures
from .page import Picture, sentences

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.text import Text
    from matplotlib.ticker import Formatter

_logger = logging.getLogger(__name__)

#: The pixels of an inch: those that are drawn, which are enough for paper, and those that the page gives it.
_DRAWN_DPI = 160
_SHOWN_DPI = 100
#: A longer line of a title or a label is wider than the figure, and is broken.
_LINE_WIDTH = 70
#: The same for a legend or a tick, which must leave room for the plot.
_ENTRY_WIDTH = 40
#: Text of more lines than this is cut off. The tables have it whole.
_MOST_LINES = 3


def picture(draw: Callable[[], Axes], subject: str, caption: str) -> Picture | str:
    """Return what `draw` plots, or a sentence that the picture of the `subject` is left out."""
    try:
        # Matplotlib's remarks on a crowded layout are of no use to somebody who has asked for no plot.
        with detached_figures(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _rendered(cast("Figure", draw().figure), caption)
    except Exception:  # A plot runs the user's model between the data, where that may raise anything.
        _logger.info("The picture of %s could not be drawn.", subject, exc_info=True)
        return f"The picture of {subject} is left out, since it could not be drawn."


def _rendered(figure: Figure, caption: str) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    lettering = _Lettering()
    lettering.make_literal(figure)
    figure.set_dpi(_DRAWN_DPI)
    png = io.BytesIO()
    FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})
    width, height = (round(_SHOWN_DPI * inches) for inches in figure.get_size_inches())
    return Picture(png.getvalue(), width, height, sentences(caption, lettering.key()))


class _Lettering:
    """Rewrites a figure's text so that Matplotlib shows it literally.

    A dollar sign would begin a formula. A character that the font lacks would be an empty box, so a number stands for
    it, and the caption says what that means: a browser has far more fonts.
    """

    def __init__(self) -> None:
        #: The mark that stands for each piece of text that cannot be drawn.
        self._marks: dict[str, str] = {}

    def make_literal(self, figure: Figure) -> None:
        """Rewrite all text of the figure, and that which its ticks will get when it is drawn."""
        from matplotlib.legend import Legend
        from matplotlib.text import Text

        entries = {text for legend in figure.findobj(Legend) for text in legend.get_texts()}
        for text in dict.fromkeys(figure.findobj(Text)):
            text.set(usetex=False, parse_math=True)
            text.set_text(self._literal(text.get_text(), text, _ENTRY_WIDTH if text in entries else _LINE_WIDTH))
        for ax in figure.axes:
            self._make_ticks_literal(ax.xaxis)
            self._make_ticks_literal(ax.yaxis)

    def key(self) -> str | None:
        """Return the sentence that explains the marks, if there are any."""
        meanings = "; ".join(f"{mark} stands for {piece}" for piece, mark in self._marks.items())
        return f"In the picture, {meanings}." if meanings else None

    def _make_ticks_literal(self, axis: Axis) -> None:
        """Only ticks of words are the user's. Those of numbers may be Matplotlib's own formulas."""
        from matplotlib.category import StrCategoryFormatter
        from matplotlib.ticker import FixedFormatter, FuncFormatter

        formatter = axis.get_major_formatter()
        if isinstance(formatter, (StrCategoryFormatter, FixedFormatter, FuncFormatter)):
            axis.set_major_formatter(FuncFormatter(partial(self._tick, formatter, axis.label)))

    def _tick(self, formatter: Formatter, like: Text, value: float, position: int | None) -> str:
        return self._literal(str(formatter(value, position)), like, _ENTRY_WIDTH // 2)

    def _literal(self, string: str, like: Text, width: int) -> str:
        """Return what shows the `string` in the font of `like`, in lines of at most this `width`."""
        from matplotlib.font_manager import findfont, get_font

        font = get_font(findfont(like.get_fontproperties()))
        pieces = []
        for is_drawn, group in itertools.groupby(string, lambda c: c.isspace() or font.get_char_index(ord(c)) > 0):
            piece = "".join(group)
            pieces.append(piece if is_drawn else self._marks.setdefault(piece, f"({len(self._marks) + 1}*)"))
        lines = [
            textwrap.fill(" ".join(line.split()), width, max_lines=_MOST_LINES, placeholder="...")
            for line in "".join(pieces).splitlines()[:_MOST_LINES]
        ]
        return "\n".join(lines).replace("$", r"\$")
