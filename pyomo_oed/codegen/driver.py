"""What all methods share: blocks of lanes, the way from stop to stop, the limits, and the readings.

Each lane has its own time and step. The lanes of a block wait for each other at every stop.
"""

from __future__ import annotations

from typing import NamedTuple

from .ir import DOUBLES, LANES, Value
from .kernel import Kernel, KernelWriter
from .routine import Call

#: A lane gives up when its step falls below this share of its time, as it does at a blow-up.
_SHORTEST_STEP = 1e-15
#: A step may be this much longer than wanted, if that spares another.
_STRETCH = 1.05
#: The time of a switch is known to about this share. Equations are evaluated that far away from it.
_SWITCH_MARGIN = 1e-14


class Settings(NamedTuple):
    """One vector each, in this order."""

    start: float
    first_step: float
    longest_step: float
    tolerance: float
    #: For the explicit method: with steps shorter than this, an implicit one would be cheaper.
    short_step: float


class Driver:
    """Writes the kernel. A subclass is a method: it supplies `begin`, `restart` and `attempt`."""

    #: A lane that needs more steps than this between two stops is left to the next method.
    most_steps = 5000

    def __init__(self) -> None:
        self.kernel = kernel = KernelWriter()
        self.code = kernel.code
        #: The unknowns of a lane, with their sensitivities; and the numbers of its limits' values.
        self.size, self.watched = kernel.integers("size", "watched")
        self._blocks, self._stop_count, self._constant_count, self._observed, self._has_switches = kernel.integers(
            "blocks", "stop_count", "constant_count", "observed", "has_switches"
        )
        self._all = kernel.vectors("states", "floors", "peaks")
        self._constants, self._stops, self._reached, self._results, settings = kernel.vectors(
            "constants", "stops", "reached", "results", "settings"
        )
        (self._tally,) = kernel.tables("tally")
        self._readings = kernel.argument("readings", DOUBLES)
        self._start, self._first_step, self._longest, self.tolerance, self.short_step = (
            settings[i] for i in range(len(Settings.__annotations__))
        )
        #: After the observed come the least values of the watched, and then their current ones.
        self.least = self._results + self._observed
        self.current = self.least + self.watched
        self.rates, self._observe, self.watch = (Call(kernel, name) for name in ("rates", "observe", "watch"))
        self.calls = [self.rates, self._observe, self.watch]

    def begin(self, block: Value) -> None:
        """Declares the variables that last through a block."""

    def restart(self, time: Value) -> None:
        """At the start and after each switch, what the method remembers of the last step is void."""
        raise NotImplementedError

    def attempt(self, step: Value, active: Value) -> tuple[Value, Value]:
        """Moves the states of the lanes whose step it accepts. Returns those, and the step to try next."""
        raise NotImplementedError

    def plan(self, left: Value) -> tuple[Value, Value]:
        """Does the next step reach the stop? And if not, its length. Equal steps spare a last short one."""
        count = self.code.intrinsic("ceil", left / (self.wanted * _STRETCH))
        return count <= 1, left / count

    def time_within(self, step: Value, share: float) -> Value:
        """Of a stage. It stays short of a switch, whose own time belongs to what follows."""
        return (self.time + step * share).at_most(self._latest)

    def compiled(self) -> Kernel:
        code = self.code
        for block in code.range(0, self._blocks):
            self.states, self.floors, self.peaks = (array + block * self.size for array in self._all)
            for call in self.calls:
                call.prepare(self._constants + block * self._constant_count)
            self.time, self.wanted = code.variable(self._start), code.variable(self._first_step)
            self.alive = code.variable(code.mask(True))
            self.begin(block)
            self.watch(self.states, self.time, self.least)
            for stop in code.range(0, self._stop_count):
                position = block * self._stop_count + stop
                self._advance(self._stops[position], stop.equals(0))
                self._reached[position] = self.alive.choose(1.0, 0.0)
                self._read(block, stop)
        return self.kernel.compiled()

    def _advance(self, end: Value, is_first: Value) -> None:
        """Steps until every living lane is at `end`."""
        code, switches = self.code, self._has_switches > 0
        margin = switches.choose(abs(end) * _SWITCH_MARGIN, 0.0)
        self._latest = (end - margin).at_least(self.time)
        with code.when(is_first | switches):
            self.restart((self.time + margin).at_most(self._latest))
        steps = code.variable(0.0)
        with code.while_(lambda: (self.alive & (self.time < end)).any()):
            active, left = self.alive & (self.time < end), end - self.time
            landing, step = self.plan(left)
            step = active.choose(landing.choose(left, step), self.wanted)
            accepted, proposed = self.attempt(step, active)
            self.time.set_where(accepted, landing.choose(end, self.time + step))
            self.watch(self.states, self.time, self.current)
            for i in code.range(0, self.watched):
                self.least[i] = self.current[i].at_most(self.least[i])
            # A short step onto a stop says little about the next one.
            proposed = (accepted & landing).choose(proposed.at_least(self.wanted), proposed)
            self.wanted.set_where(active, proposed.at_most(self._longest))
            steps += 1
            self._tally[0] = self._tally[0] + 1
            hopeless = (steps > self.most_steps) | ~accepted & (self.wanted < abs(self.time) * _SHORTEST_STEP)
            self.alive.set(self.alive & ~(active & hopeless))

    def _read(self, block: Value, stop: Value) -> None:
        """Into `readings`, which is laid out by lane, as NumPy wants it."""
        code, width, scalars = self.code, self._observed + self.watched, self._results.cast(DOUBLES)
        self._observe(self.states, self.time, self._results)
        for lane in code.range(0, LANES):
            target = self._readings + ((block * LANES + lane) * self._stop_count + stop) * width
            for i in code.range(0, width):
                target[i] = scalars[i * LANES + lane]
