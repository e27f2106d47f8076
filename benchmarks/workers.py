"""One worker against two on the recycle flowsheet, starting the workers included."""

from common import report, timed  # isort: split

import recycle

import pyomo_oed as oed

if __name__ == "__main__":
    m = recycle.build()
    recycle.initialise(m)
    model = recycle.declare(m)
    for grid in (recycle.grid(), recycle.grid(50, 50, 40)):
        one, two = (timed(oed.DesignProblem, model, grid, workers=workers)[1] for workers in (1, 2))
        report(
            f"{len(grid):,} candidates: {two:.1f} s against {one:.1f} s",
            f"{one / two:.2f} times",
            "at least 1.7",
        )
