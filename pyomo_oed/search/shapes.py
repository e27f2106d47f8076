"""Varied runs to start from, and variations of good ones.

A course in time has many local optima, which differ in the number and the places of its switches. Evenly spread
points are all alike to it: noise around the middle.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..arrays import Array
from ..spaces.unit_box import UnitBox


def varied(box: UnitBox, count: int, random: np.random.Generator) -> Array:
    """Many of their inputs lie at an end of the range, and each course has one of the kinds of shape."""
    size = len(box.low)
    widening = np.where(np.arange(count) % 4 == 3, 1e9, np.where(np.arange(count) % 4 == 0, 1.0, 2.0))[:, None]
    points = np.clip(0.5 + widening * (random.random((count, size)) - 0.5), 0, 1)
    decades = box.spans_decades & (random.random((count, size)) < 0.25)
    points[decades] = points[decades] ** 6
    for sequence in box.sequences:
        kinds = np.resize(np.arange(len(_SHAPES)), count)
        for point, kind in zip(points, kinds if sequence is box.sequences[0] else random.permutation(kinds)):
            if (shape := _SHAPES[kind]) is not None:
                point[sequence] = shape(len(sequence), random)
    return np.hstack([points, random.integers(0, box.level_counts, (count, len(box.levels)))])


def pulses(box: UnitBox, base: Array, most: int) -> Array:
    """The run `base` with each course low but for one pulse of a third of its range, at up to `most` places."""
    found = [base[None][:0]]
    for sequence in box.sequences:
        places = np.array_split(sequence, min(len(sequence), max(most // len(box.sequences), 1)))
        runs = np.tile(base, (len(places), 1))
        runs[:, sequence] = 0
        for run, place in zip(runs, places):
            run[place] = 1 / 3
        found.append(runs)
    return np.vstack(found)


def _spread(random: np.random.Generator, most: float) -> int:
    """From 1 up to `most`, evenly on a log scale."""
    return int(np.exp(random.uniform(0, np.log(max(most, 1) + 1))))


def _bang_bang(size: int, random: np.random.Generator) -> Array:
    edges = np.cumsum(random.gamma(random.choice([2, 20]), size=1 + _spread(random, max(size / 4, 3))))
    return (np.searchsorted(edges / edges[-1], (np.arange(size) + 0.5) / size) + random.integers(2)) % 2.0


def _pulse(size: int, random: np.random.Generator) -> Array:
    first, course = random.integers(size), np.zeros(size)
    course[first : first + _spread(random, size / 2)] = min(random.uniform(0.1, 1.5), 1.0)
    return course if random.random() < 0.75 else 1 - course


def _slope(size: int, random: np.random.Generator) -> Array:
    """A constant, a ramp, or a few ramps."""
    corners = np.clip(random.uniform(-0.25, 1.25, _spread(random, 5)), 0, 1)
    return np.asarray(np.interp(np.linspace(0, 1, size), np.linspace(0, 1, len(corners)), corners))


_SHAPES = (_bang_bang, _pulse, _slope, _bang_bang, None, _bang_bang)


def variation(box: UnitBox, run: Array, other: Array, random: np.random.Generator) -> Array:
    """Of one course, or else of a few inputs. `other` is another good run, from which it may take a part."""
    run = run.copy()
    members = sum(map(len, box.sequences))
    if members and random.random() < max(members / len(run), 0.7 if members < len(run) else 1):
        sequence = box.sequences[random.integers(len(box.sequences))]
        run[sequence] = _varied_course(run[sequence], other[sequence], random)
    else:
        axes = random.choice(len(run), _spread(random, len(run) / 2), replace=False)
        run[axes] = (varied(box, 4, random)[random.integers(4)] if random.random() < 0.7 else other)[axes]
    return run


def _varied_course(course: Array, other: Array, random: np.random.Generator) -> Array:
    size, kind, steps = len(course), random.random(), np.arange(len(course))
    (first, last), length = np.sort(random.choice(size + 1, 2, replace=False)), _spread(random, size / 12)
    if kind < 0.55:  # A stretch moves: one phase grows, and another shrinks.
        first, last = 0 if random.random() < 0.15 else first, size if random.random() < 0.3 else last
        steps[first:last] = np.clip(steps[first:last] + length * random.choice([-1, 1]), first, last - 1)
    elif kind < 0.75:  # The time runs faster before some moment, and slower after it.
        middle = random.uniform(0.1, 0.9)
        moved = np.clip(middle + 0.08 * random.normal(), 0.02, 0.98)
        steps = np.round(np.interp(steps / (size - 1), [0, middle, 1], [0, moved, 1]) * (size - 1)).astype(int)
    elif kind < 0.9:  # A pulse comes or goes.
        return np.where((steps >= first) & (steps < first + 2 * length - 1), float(course[first] < 0.5), course)
    else:
        return np.where(steps < first, course, other)
    return course[steps]


def shifts(box: UnitBox, run: Array, most: int) -> Array:
    """The run with one switch of a course moved by one step, or all from one switch to another. At most `most`."""
    found = []
    for sequence in box.sequences:
        course, size = run[sequence], len(sequence)
        # The middle of each phase, where a step can come or go unnoticed.
        edges = np.flatnonzero(np.abs(np.diff(course)) > 0.1) + 1
        edges = np.concatenate([[0], edges[np.diff(edges, prepend=-2) > 1], [size]])
        middles = np.unique([0, *(edges[:-1] + edges[1:]) // 2, size - 1])
        for i, j in itertools.permutations(range(len(middles)), 2):
            moved = run.copy()
            moved[sequence] = np.insert(np.delete(course, middles[i]), middles[j] - (j > i), course[middles[j]])
            found.append((abs(i - j) if {i, j}.isdisjoint({0, len(middles) - 1}) else 1, moved))
    found.sort(key=lambda pair: pair[0])
    return np.array([moved for _, moved in found[:most]]).reshape(-1, len(run))
