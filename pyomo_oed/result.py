"""The names under which earlier releases pickled a result, so that those pickles still open."""

from .results.record import Facts as Setting
from .results.result import Result

__all__ = ["Result", "Setting"]
