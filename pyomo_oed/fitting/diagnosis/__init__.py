"""Tests of a fit's residuals, and the search for the errors that would explain a misfit. Start at `driver`."""

from .driver import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
