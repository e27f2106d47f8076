"""Local maximisation in the unit cube, from many starts side by side so that the model solves batches.

A point's first `dimension` coordinates are continuous; any others are level numbers and stay fixed.
A function returns −∞ for points that are not allowed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Cube:
    #: For each continuous input: its lower bound over its range, which tells the size of its values.
    origins: Array
    level_counts: Array

    @property
    def dimension(self) -> int:
        return len(self.origins)

    def sizes(self, points: Array) -> Array:
        """A natural length for each coordinate. It is short near the low end of a range of decades."""
        return np.clip(np.abs(self.origins + points[:, : self.dimension]), 1e-4 + 0.1 * (self.origins < 0), 1.0)


def stencil(cube: Cube, points: Array, wanted: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
    """The points at which to evaluate for gradients in the `wanted` coordinates, and how to use the values.

    That gives each point's value, its gradient, and whether a neighbour was not allowed.
    """
    rows, axes = np.nonzero(wanted)
    centre, step = points[rows, axes], 1e-5 * cube.sizes(points)[rows, axes]
    ends = np.array([np.minimum(centre + step, 1.0), np.maximum(centre - step, 0.0)])
    moved = np.array([points[rows], points[rows]])
    moved[:, np.arange(len(rows)), axes] = ends

    def use(values: Array) -> tuple[Array, Array, Array]:
        own, sides = values[: len(points)], values[len(points) :].reshape(2, -1)
        barred = ~np.isfinite(sides)
        sides, places = np.where(barred, own[rows], sides), np.where(barred, centre, ends)
        gradient, blocked = np.zeros(wanted.shape), np.zeros(len(points), bool)
        with np.errstate(invalid="ignore"):
            gradient[rows, axes] = np.nan_to_num((sides[0] - sides[1]) / (places[0] - places[1]))
        blocked[rows[barred.any(axis=0)]] = True
        return own, gradient, blocked

    return np.vstack([points, *moved]), use


def pinned(places: Array, gradient: Array) -> Array:
    """The coordinates at a bound that the gradient presses against."""
    return ((places <= 0) & (gradient <= 0)) | ((places >= 1) & (gradient >= 0))


def climb(cube: Cube, function: Function, starts: Array, tolerance: float) -> tuple[Array, Array]:
    """Local maxima and their values. `tolerance` is the gain that is not worth another step."""
    points, values = starts.copy(), function(starts)
    live = np.flatnonzero(np.isfinite(values))
    for _ in range(5):
        if cube.dimension and len(live):
            points[live], values[live], blocked = _quasi_newton(cube, function, points[live], tolerance)
            edge = live[blocked]
            if len(edge):
                points[edge], values[edge] = _along_edge(cube, function, points[edge], values[edge], tolerance)
        live = _switch_levels(cube, function, points, values, live, tolerance)
        if not len(live):
            break
    return points, values


def along_axes(cube: Cube, function: Function, points: Array) -> Array:
    """For each point, the two best other hills on the lines through it along the axes.

    With many inputs, samples lie too thinly to find a peak that differs from a known one in a single input.
    """
    size, places = cube.dimension, np.linspace(0, 1, 9)
    if size < 3:
        return points[:0]
    trials = np.tile(points[:, None, None], (1, size, len(places), 1))
    for axis in range(size):
        trials[:, axis, :, axis] = places
    values = function(trials.reshape(-1, points.shape[1])).reshape(trials.shape[:3])
    padded = np.pad(values, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
    hills = (
        (values >= padded[:, :, :-2]) & (values >= padded[:, :, 2:]) & (np.abs(places - points[:, :size, None]) > 0.13)
    )
    heights = np.where(hills, values, -np.inf).reshape(len(points), -1)
    best, every = np.argsort(-heights, axis=1)[:, :2], np.arange(len(points))[:, None]
    return trials.reshape(len(points), -1, points.shape[1])[every, best][np.isfinite(heights[every, best])]


def _switch_levels(
    cube: Cube, function: Function, points: Array, values: Array, live: Array, tolerance: float
) -> Array:
    """Moves each point to its best level of each discrete input, in place. Returns those that moved."""
    moved = np.zeros(len(live), bool)
    for axis, count in enumerate(cube.level_counts if len(live) else [], start=cube.dimension):
        trials = np.repeat(points[live], count, axis=0)
        trials[:, axis] = np.tile(np.arange(count), len(live))
        found = function(trials).reshape(len(live), count)
        better = found.max(axis=1) > values[live] + tolerance
        points[live[better], axis], values[live[better]] = (found.argmax(axis=1)[better], found.max(axis=1)[better])
        moved |= better
    return live[moved]


def _quasi_newton(cube: Cube, function: Function, points: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Projected BFGS. Also says which points were stopped by the edge of the allowed region."""
    size, count, identity = cube.dimension, len(points), np.eye(cube.dimension)

    def measure(at: Array) -> tuple[Array, Array, Array]:
        trials, use = stencil(cube, at, np.ones((len(at), size), bool))
        return use(function(trials))

    values, gradient, blocked = measure(points)
    lengths = cube.sizes(points)
    free = ~pinned(points[:, :size], gradient)
    steepness = np.maximum(np.linalg.norm(gradient * lengths * free, axis=1), 10 * tolerance + 1e-300)
    curvature = identity * (steepness[:, None] / (0.1 * lengths**2))[:, None, :]
    live = np.arange(count)
    for iteration in range(20 + 6 * size):
        free = ~pinned(points[live, :size], gradient[live])
        matrices = np.where(free[:, :, None] & free[:, None, :], curvature[live], identity)
        direction = np.linalg.solve(matrices, (gradient[live] * free)[:, :, None])[:, :, 0]
        hopeful = np.sum(direction * gradient[live], axis=1) > tolerance
        live, direction = (
            live[hopeful],
            direction[hopeful] / np.maximum(np.abs(direction[hopeful]).max(axis=1, keepdims=True), 1),
        )
        before, todo = points[live], np.arange(len(live))
        for _ in range(12):
            if not len(todo):
                break
            trials = before[todo]
            trials[:, :size] = np.clip(trials[:, :size] + direction[todo], 0, 1)
            found = function(trials)
            blocked[live[todo[~np.isfinite(found)]]] = True
            good = found > values[live[todo]]
            points[live[todo[good]]], values[live[todo[good]]] = trials[good], found[good]
            direction[todo] *= 0.25
            todo = todo[~good & (np.sum(direction[todo] * gradient[live[todo]], axis=1) > tolerance)]
        step = (points[live] - before)[:, :size]
        going = (np.abs(step).max(axis=1, initial=0) > 1e-13) & ~(blocked[live] & (iteration > 3))
        live, step = live[going], step[going]
        if not len(live):
            break
        values[live], new, touching = measure(points[live])
        blocked[live] |= touching
        change, gradient[live] = (gradient[live] - new) * (step != 0), new
        pushed = np.einsum("nij,nj->ni", curvature[live], step)
        expected, seen = (np.sum(step * pushed, axis=1, keepdims=True), np.sum(step * change, axis=1, keepdims=True))
        # Powell's damping keeps the matrix positive definite where the function is not concave.
        share = np.where(seen < 0.2 * expected, 0.8 * expected / np.maximum(expected - seen, 0.8 * expected), 1.0)
        change = share * change + (1 - share) * pushed
        for vector, sign in ((change, 1), (pushed, -1)):
            curvature[live] += (
                sign * vector[:, :, None] * vector[:, None, :] / np.sum(step * vector, axis=1)[:, None, None]
            )
    return points, values, blocked


def _along_edge(cube: Cube, function: Function, points: Array, values: Array, tolerance: float) -> tuple[Array, Array]:
    """An evolution strategy, for an edge that is known only by yes or no.

    Its cloud flattens in the directions that are refused, after Arnold and Hansen (2012), and so comes
    to lie along the edge.
    """
    size, random = cube.dimension, np.random.default_rng(0)
    brood = 8 + 4 * size
    clouds = np.eye(size) * 0.03 * cube.sizes(points)[:, None, :]
    live, calm = np.arange(len(points)), np.zeros(len(points), int)
    for _ in range(60 + 40 * size):
        draws = random.normal(size=(len(live), brood, size))
        trials = np.repeat(points[live, None], brood, axis=1)
        trials[:, :, :size] = np.clip(trials[:, :, :size] + draws @ clouds[live].transpose(0, 2, 1), 0, 1)
        gains = function(trials.reshape(-1, points.shape[1])).reshape(len(live), brood) - values[live, None]
        refused, best, every = ~np.isfinite(gains), gains.argmax(axis=1), np.arange(len(live))
        gained = gains[every, best] > 0
        points[live[gained]] = trials[every, best][gained]
        values[live[gained]] += gains[every, best][gained]
        normals = np.sum(draws * refused[:, :, None], axis=1)
        for vectors, factors in (
            (normals, -0.3 * np.minimum(1, 3 * refused.mean(axis=1))),
            (draws[every, best], 0.3 * gained),
        ):
            units = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
            clouds[live] += factors[:, None, None] * (clouds[live] @ units[:, :, None]) * units[:, None, :]
        clouds[live] *= np.where(gained, 1.1, 0.8)[:, None, None]
        calm[live] = np.where(np.abs(np.where(refused, 0, gains)).max(axis=1) < tolerance, calm[live] + 1, 0)
        live = live[calm[live] < 4]
        if not len(live):
            break
    return points, values
