"""Random effects: what the user declares of a process that varies, and the scalar deviations that follow from it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

from ..components.units import is_quantity
from ..errors import InputError, real_number
from ..hints import Component, Level
from ..tables.columns import RESERVED

#: The column that tells the runs of a table apart.
RUN = "run"


@dataclass(frozen=True)
class RandomEffect:
    """A random deviation of some quantity of the process, for ``random_effects=`` of a model.

    All measurements of a run share it, so more of them do not average it out, as they do the noise. The quantity's
    true value is ``value · exp(r) + a``, where ``a`` and ``r`` are independent and normal with a mean of zero.

    Parameters
    ----------
    absolute : float, default 0
        The standard deviation of ``a``, in the quantity's units or with units of its own. With ``math.inf`` nothing is
        known of the value, and each run's own measurements must tell it.
    relative : float, default 0
        The standard deviation of ``r``, which is nearly a share of the value: 0.05 is 5 %.
    per : str, default "run"
        The column of the data whose rows share one deviation where they have one value, such as ``"day"``. A table
        without a column ``run`` has a run in each row.

    Raises
    ------
    InputError
        If a part is negative or not a number, if both are zero, or if ``per`` cannot be the name of a column.

    See Also
    --------
    Noise : The errors of the instrument.

    Examples
    --------
    A sample that is taken 0.1 too early or too late tells less where the curve is steep.

    >>> def decay(x, theta):
    ...     return 2 * np.exp(-theta["k"] * x["t"])
    >>> mistimed = {"t": oed.RandomEffect(0.1)}
    >>> model = oed.FunctionModel(decay, inputs=["t"], parameters={"k": 0.5}, noise=0.02, random_effects=mistimed)
    >>> round(float(model.information({"t": 2}).loc["k", "k"]))
    1235
    """

    absolute: Level = 0
    relative: float = 0
    per: str = RUN

    def __post_init__(self) -> None:
        is_free = isinstance(self.absolute, numbers.Real) and self.absolute == math.inf
        # A quantity is checked later, once the units of what it describes are known.
        is_unchecked = is_free or is_quantity(self.absolute)
        absolute = 1.0 if is_unchecked else real_number(self.absolute, "The size of a RandomEffect")
        relative = real_number(self.relative, "relative= of a RandomEffect")
        if absolute < 0 or relative < 0:
            raise InputError(f"A RandomEffect is a standard deviation and must be positive, not {self}.")
        if not absolute and not relative:
            raise InputError("A RandomEffect needs a size, as in RandomEffect(0.5) or RandomEffect(relative=0.05).")
        if is_free and relative:
            raise InputError("RandomEffect(math.inf) leaves the value free, so relative= adds nothing. Leave it out.")
        if not isinstance(self.per, str) or not self.per or self.per in RESERVED:
            raise InputError(f'per= names a column of the data, such as "run" or "day", and cannot be {self.per!r}.')


#: The user's `random_effects=`, by names or by Pyomo's components.
RandomEffects: TypeAlias = Mapping[str | Component, RandomEffect]


class Target(Enum):
    """The kind of quantity that deviates. Its value is the word for it in messages."""

    INPUT = "input"
    PARAMETER = "parameter"
    OUTPUT = "output"
    #: Any other fixed Var or mutable Param of a Pyomo model.
    CONSTANT = "constant"


@dataclass(frozen=True)
class Effect:
    """One scalar deviation b ~ N(0, size²). A quantity is its value · exp(Σ relative b) + Σ absolute b."""

    #: The quantity, under the model's name for it.
    name: str
    target: Target
    is_relative: bool
    #: The standard deviation, in the model's units. It is infinite for a free value, and may be zero after a fit.
    size: float
    #: The column whose rows share one deviation where they have one value.
    per: str = RUN
    #: The inputs or outputs that it moves together, where these are not just `name`.
    members: tuple[str, ...] = ()
    #: The units of the deviation, of which a relative one has none.
    units: str | None = None

    @property
    def moved(self) -> tuple[str, ...]:
        """The names of all that it moves."""
        return self.members or (self.name,)

    @property
    def is_free(self) -> bool:
        """Whether nothing is known of the deviation beforehand."""
        return self.size == math.inf

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"the {'relative ' if self.is_relative else ''}random effect on {self.name}"
