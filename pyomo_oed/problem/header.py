"""What every kind of result says of how it came about: what was asked, how the algorithm ended, and what is proven."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..design.options import Options
from ..design.termination import Shortfall, Termination
from ..errors import listing, warn
from ..hints import Json
from ..results.record import Facts
from ..sweep.sensitivity_table import SensitivityTable


@dataclass(frozen=True)
class Header:
    """The one place that decides whether a result is certified."""

    #: "weights" for an approximate design, "plan" for an exact one, and "given" for the user's own.
    kind: str
    options: Options
    #: Why the algorithm stopped short, or None if it met its stopping rule.
    shortfall: Shortfall | None
    #: Whether the bound rests on scans of all candidates.
    is_exhaustive: bool
    #: Those of all candidates, or of the first samples of a Box.
    sensitivities: SensitivityTable
    #: What the audit of the sensitivities found wrong.
    mismatch: str | None = None

    @property
    def status(self) -> Termination:
        return Termination.CONVERGED if self.shortfall is None else self.shortfall.code

    @property
    def converged(self) -> bool:
        return self.status is Termination.CONVERGED

    @property
    def certified(self) -> bool:
        """Whether the algorithm converged, on all candidates, each of which was solved, and with sound numbers."""
        return self.converged and self.is_exhaustive and not self.sensitivities.unsolved and self.mismatch is None

    def facts(self, **others: Any) -> Facts:
        """Return the facts of a result: those of the header, and the `others`."""
        return Facts(
            kind=self.kind,
            searched=not self.is_exhaustive,
            candidates=self.sensitivities.count,
            unsolved=self.sensitivities.unsolved,
            shortfall=None if self.shortfall is None else self.shortfall.reason,
            mismatch=None if self.mismatch is None else str(self.mismatch),
            status=self.status.value,
            asked=_as_plain_data(self.options),
            **others,
        )


def _as_plain_data(options: Options) -> dict[str, Json]:
    """Return the options that a file can hold. A cost that is a function has no name."""
    budgets = [
        {
            "cost": budget.cost if isinstance(budget.cost, str) else None,
            "mean": _number(budget.mean),
            "total": _number(budget.total),
        }
        for budget in options.budgets
    ]
    return {
        "efficiency": float(options.efficiency),
        "eps": _number(options.eps),
        "runs": options.runs,
        "budgets": budgets,
        "max_weight": _number(options.max_weight),
        "max_repeats": options.max_repeats,
        "time_limit": _number(options.deadline.seconds),
        "seed": options.seed,
    }


def _number(value: float | None) -> float | None:
    return None if value is None else float(value)


def warn_of_unsolved(unsolved: pd.DataFrame) -> None:
    """Warn of the candidates that could not be solved, which are rows of `Result.excluded`."""
    first = unsolved.head(1).dropna(axis=1).to_dict("records")[0]
    reason = first.pop("reason")
    point = listing(f"{name}={value}" for name, value in first.items())
    warn(
        f"{len(unsolved)} candidate(s) could not be solved, so the design is not certified: one of them might be "
        f"better. The first, at {point}, {reason}. See result.excluded; rule them out with where=, or narrow the space."
    )
