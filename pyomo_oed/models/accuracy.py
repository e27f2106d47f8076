"""How accurate a model's sensitivities are, and what the audit therefore asks of them."""

from __future__ import annotations

from dataclasses import dataclass

#: A sensitivity passes the audit if its relative error is below this.
_AUDIT_TOLERANCE = 3e-4
#: The same for a sensitivity that is itself a finite difference, since those may converge to 1e-3 only.
_AUDIT_TOLERANCE_OF_DIFFERENCES = 3e-3
#: The relative error of a finite difference in an input.
_ERROR_OF_DIFFERENCES = 1e-8


@dataclass(frozen=True)
class Accuracy:
    """How accurate a model's sensitivities are."""

    #: Singular values of the scaled sensitivities below this cannot be told from their error.
    error: float
    #: Whether the sensitivities are finite differences.
    differenced: bool

    @property
    def audit_tolerance(self) -> float:
        """The largest relative error of a sensitivity that passes the audit."""
        return _AUDIT_TOLERANCE_OF_DIFFERENCES if self.differenced else _AUDIT_TOLERANCE

    def with_differences(self) -> Accuracy:
        """Return the accuracy once finite differences in some inputs have joined the sensitivities."""
        return Accuracy(max(self.error, _ERROR_OF_DIFFERENCES), differenced=True)
