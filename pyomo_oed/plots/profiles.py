"""The plot of each experiment's input profiles over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..errors import InputError, listing
from ..interrupt import interruptible
from ..models.inputs import Course, FreeCourse, course_from
from ..results.carried import without_carried
from ..results.discrimination import DiscriminationResult
from ..results.record import facts_of
from ..results.result import Result
from ..tables.families import families_of, index_of
from .common import COLOUR_COUNT, experiment_label, require_design, stacked_axes, with_units
from .rigs import rig_to_draw, titled_by_rig

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@interruptible
def plot_profiles(
    result: Result | DiscriminationResult, input: str | None = None, *, ax: Axes | None = None, rig: str | None = None
) -> Axes:
    """Draw the course of each `Profile` over time, with a line for each experiment.

    Other inputs that are numbered by time, such as Pyomo.DoE's ``T[0]``, ``T[0.125]``, …, are drawn as steps.

    Parameters
    ----------
    result : Result or DiscriminationResult
        The design to draw.
    input : str, optional
        The name of one profile, such as ``"T"``. By default all, one above the other; with ``ax``, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    rig : str, optional
        For a `JointModel`, the rig to draw. By default, the first with a profile.

    Returns
    -------
    matplotlib.axes.Axes
        That of the first profile. Save the figure with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``result`` is not a result, or has no such profile.
    """
    require_design(result)
    if (
        chosen := rig_to_draw(result, rig, lambda own: _courses(own) if input is None else input in _courses(own))
    ) is not None:
        return titled_by_rig(plot_profiles(chosen[1], input, ax=ax), chosen[0])
    courses = _courses(result)
    if not courses:
        raise InputError("The design has no profile: no inputs such as T[0], T[2], T[5]. Use plot_design.")
    if input is not None and (not isinstance(input, str) or input not in courses):
        raise InputError(f"Choose one of the profiles {listing(courses)}, not {input!r}.")
    names = [input] if input is not None else list(courses)
    axes = stacked_axes(ax, len(names))
    for panel, name in zip(axes, names):
        _draw_profile(panel, result, name, courses[name])
    axes[0].set_title(f"Profiles by criterion {result.criterion}")
    axes[-1].set_xlabel(courses[names[len(axes) - 1]].along)
    if 1 < len(result.design) <= COLOUR_COUNT:
        axes[0].legend(fontsize="small")
    return axes[0]


def _courses(result: Result | DiscriminationResult) -> dict[str, Course]:
    """Return, by name, the declared profiles that the design sets, and other families of inputs at several times."""
    declared: dict[str, Any] = facts_of(result).courses or {}
    courses = {
        name: course_from(fields) for name, fields in declared.items() if set(fields["inputs"]) <= set(result.design)
    }
    # The members of a Profile with free times are numbered by position, and are no course by themselves.
    free = [course for course in map(course_from, declared.values()) if isinstance(course, FreeCourse)]
    numbered = {name for course in free for name in course.inputs + course.time_inputs}
    columns = [name for name in without_carried(result.design) if name not in numbered]
    for name, members in families_of(columns).items():
        times = [time for time in map(index_of, members) if time is not None]
        if name not in courses and len(times) == len(members) > 1:
            end = 2 * times[-1] - times[-2]  # The last step is drawn as long as the one before it.
            courses[name] = Course(members, times, ramps=False, end=end, along="time")
    return courses


def _times_of(course: Course, run: pd.Series) -> list[float]:
    """Return the time of each of a run's values, and then the end. A free time that it lacks is the declared one."""
    times = course.times
    if isinstance(course, FreeCourse):
        times = [times[0], *(float(run.get(name, time)) for name, time in zip(course.time_inputs, times[1:]))]
    return [*times, max(course.end, times[-1])]


def _draw_profile(ax: Axes, result: Result | DiscriminationResult, name: str, course: Course) -> None:
    """Draw one profile, with a line for each experiment."""
    design = result.design
    for number, values in enumerate(design[course.inputs].to_numpy().tolist()):
        times = _times_of(course, design.iloc[number])
        if not course.ramps and times[-2] == times[-1] and len(values) > 1:  # The last value holds for no time.
            values[-1] = values[-2]
        # Each line is thinner than the one before, so that it shows where they coincide.
        width = 1.5 + 2.5 * (1 - (number + 1) / len(design))
        style = "default" if course.ramps else "steps-post"
        label = experiment_label(result, number)
        ax.plot(times, [*values, values[-1]], drawstyle=style, linewidth=width, label=label)
    ax.set_ylabel(with_units(name, facts_of(result).units.get(course.inputs[0])))
