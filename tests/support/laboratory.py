"""A made-up laboratory with the errors of a real one, in plain NumPy. It uses nothing of the package.

A reacts to B, and B to C, in eight batches on four days. A probe reads B five times in each batch, and two samples are
analysed for A: 56 readings in all.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

#: The rate constants at 320 K in 1/min, and the activation temperature of both in K.
TRUTH = {"k1": 0.12, "k2": 0.03, "E": 5000.0}
#: The day, the bath's set point in K, and the charge of A in mol/L, of each batch.
BATCHES = [
    (1, 310, 1.0),
    (1, 330, 1.5),
    (2, 330, 1.0),
    (2, 310, 1.5),
    (3, 310, 1.0),
    (3, 330, 1.0),
    (4, 330, 1.5),
    (4, 310, 1.5),
]
#: The minutes at which the probe is read.
PROBE_TIMES = [3.0, 8.0, 15.0, 25.0, 40.0]
#: The minutes at which a sample is taken too.
SAMPLE_TIMES = [3.0, 15.0]
#: The minutes in which the probe's drift forgets all but 1/e of its past.
CORRELATION_TIME = 20.0
#: A bad reading is off by so many standard deviations, in either direction.
BLUNDER = (10, 30)


@dataclass(frozen=True)
class Errors:
    """The standard deviations of a laboratory's errors. Those of the rate and the charge are relative."""

    analyser: float = 0.01  # of each A
    probe: float = 0.005  # of each B
    rate: float = 0.0  # of k1, by batch
    charge: float = 0.0  # by batch
    bath: float = 0.0  # in K, by batch
    clock: float = 0.0  # in min, by row
    zero: float = 0.0  # of the analyser, by day
    drift: float = 0.0  # of the probe
    bad_share: float = 0.0  # of all readings; a probability


def concentrations(t, T, charge, k1, k2, E):
    """Return the concentrations of A and B."""
    speed = np.exp(E * (1 / 320 - 1 / T))
    first = np.exp(-k1 * speed * t)
    second = np.exp(-k2 * speed * t)
    return charge * first, charge * k1 / (k1 - k2) * (second - first)


def drift_of_the_probe(size, random):
    """Return one path of a stationary Ornstein-Uhlenbeck process at the probe's times."""
    path = [random.normal(0, size)]
    for interval in np.diff(PROBE_TIMES):
        memory = np.exp(-interval / CORRELATION_TIME)
        path.append(memory * path[-1] + random.normal(0, size * np.sqrt(1 - memory**2)))
    return np.array(path)


def noise(size, bad_share, random):
    """Return an instrument's errors at the probe's times, of which some may be blunders."""
    count = len(PROBE_TIMES)
    blunders = random.uniform(*BLUNDER, count) * random.choice([-1, 1], count)
    is_bad = random.random(count) < bad_share
    return size * np.where(is_bad, blunders, random.normal(size=count))


def campaign(errors, random, truth=TRUTH, batches=BATCHES):
    """Return the table that the laboratory hands back: the intended inputs, and the readings."""
    times = np.array(PROBE_TIMES)
    zeros = {day: random.normal(0, errors.zero) for day in sorted({day for day, _, _ in batches})}
    tables = []
    for run, (day, T, charge) in enumerate(batches, start=1):
        A, B = concentrations(
            t=times + random.normal(0, errors.clock, len(times)),
            T=T + random.normal(0, errors.bath),
            charge=charge * np.exp(random.normal(0, errors.charge)),
            k1=truth["k1"] * np.exp(random.normal(0, errors.rate)),
            k2=truth["k2"],
            E=truth["E"],
        )
        A = A + zeros[day] + noise(errors.analyser, errors.bad_share, random)
        B = B + drift_of_the_probe(errors.drift, random) + noise(errors.probe, errors.bad_share, random)
        A[~np.isin(times, SAMPLE_TIMES)] = np.nan
        tables.append(
            pd.DataFrame({"day": day, "run": run, "T": float(T), "charge": charge, "t": times, "A": A, "B": B})
        )
    table = pd.concat(tables, ignore_index=True)
    return table.assign(reading=table.index + 1)
