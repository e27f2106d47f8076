"""Two rigs that are linear in their parameters, with every run or block that they can make, for enumeration."""

from itertools import combinations, combinations_with_replacement

import numpy as np

import pyomo_oed as oed

TEMPERATURES = [0, 1]
TIMES = [0, 0.6, 1.3]
PRESSURES = [-1, 0, 0.5, 1.5]
SPACES = {"still": oed.Grid({"T": TEMPERATURES, "t": TIMES}), "cell": oed.Grid({"P": PRESSURES})}
#: The arguments of a problem, by how the still makes its runs.
KINDS = {
    "plain": {},
    "sampling": {"sampling": {"still": oed.Sampling(2, time="t")}},
    "blocks": {"blocks": {"still": oed.Blocks(2, shared=["T"])}},
}


def price(runs):
    return np.where(runs["rig"] == "still", 1 + runs["T"] + runs["t"], 2 + runs["P"])


class RandomRigs:
    """The still has the parameters a, b and c, and the cell b, c and d."""

    def __init__(self, seed, kind="plain"):
        self.kind = kind
        self._of_still, self._of_cell = np.random.default_rng(seed).normal(size=(2, 3, 3))
        effects = {"y": oed.RandomEffect(1.0, per="block")} if kind == "blocks" else None
        self.still = oed.FunctionModel(
            self._still, inputs=["T", "t"], parameters=dict.fromkeys("abc", 1.0), random_effects=effects
        )
        self.cell = oed.FunctionModel(self._cell, inputs=["P"], parameters=dict.fromkeys("bcd", 1.0))
        self.joint = oed.JointModel({"still": self.still, "cell": self.cell})

    def still_row(self, T, t):
        return np.append(self._of_still @ [1 + T * t, t * t - T, np.sin(3 * t + T)], 0)

    def cell_row(self, P):
        return np.append(0, self._of_cell @ [1, P, P * P])

    def _still(self, x, p):
        return {"y": float(self.still_row(x["T"], x["t"])[:3] @ [p["a"], p["b"], p["c"]])}

    def _cell(self, x, p):
        return {"z": float(self.cell_row(x["P"])[1:] @ [p["b"], p["c"], p["d"]])}

    def problem(self, spaces=SPACES, **options):
        return oed.DesignProblem(self.joint, spaces, **{"workers": 1, **KINDS[self.kind], **options})

    def units(self):
        """Return the information, the number of runs and the price of every run or block."""
        units = [(np.outer(self.cell_row(P), self.cell_row(P)), 1, 2 + P) for P in PRESSURES]
        for T in TEMPERATURES:
            if self.kind == "blocks":
                for times in combinations_with_replacement(TIMES, 2):
                    rows = np.array([self.still_row(T, t) for t in times])
                    units.append((rows.T @ np.linalg.solve(np.eye(2) + 1, rows), 2, 2 + 2 * T + sum(times)))
                continue
            for times in [*combinations(TIMES, 1), *(combinations(TIMES, 2) if self.kind == "sampling" else [])]:
                rows = np.array([self.still_row(T, t) for t in times])
                units.append((rows.T @ rows, 1, 1 + T + max(times)))
        return [np.array(part) for part in zip(*units)]

    def best_value(self, runs, total=np.inf):
        """Return the least −log det of the mean information, among all plans of so many runs within the `total`."""
        information, sizes, prices = self.units()
        best = np.inf
        for count in range(1, runs + 1):
            plans = np.array(list(combinations_with_replacement(range(len(sizes)), count)))
            plans = plans[(sizes[plans].sum(axis=1) == runs) & (prices[plans].sum(axis=1) <= total)]
            if len(plans):
                best = min(best, -np.linalg.slogdet(information[plans].sum(axis=1) / runs)[1].max())
        return best
