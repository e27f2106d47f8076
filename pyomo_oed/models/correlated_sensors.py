"""Refuses a covariance of the model's noise that sensors would split.

Each sensor's readings are weighted by themselves. If one sensor reads a and another b, both with the model's noise, a
covariance of a and b would thus be dropped. Where a sensor reads both, the covariance is that instrument's, and holds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..errors import InputError
from .noise import Weighting
from .readings import Readings
from .sampling import Sensor


def refuse_split_covariance(noise: Weighting, sensors: Iterable[tuple[str, Sensor | None]], where: str = "") -> None:
    """Raise an InputError if any two of these sensors, which may read one sample, split a covariance of `noise`."""
    if noise.covariance is None:
        return
    reads = [
        (name, noise.positions(sensor.outputs, f"The sensor {name}"))
        for name, sensor in sensors
        if sensor is not None and sensor.noise is None
    ]
    for (first, first_ids), (second, second_ids) in itertools.combinations(reads, 2):
        for i, j in itertools.product(np.setdiff1d(first_ids, second_ids), np.setdiff1d(second_ids, first_ids)):
            if noise.covariance[i, j]:
                raise InputError(
                    f"{where}The model's noise correlates {noise.names[i]} and {noise.names[j]}, but the sensors "
                    f"{first} and {second} read one each, and the errors of different sensors count as independent. "
                    "Let one Sensor read both; or, if they are independent, give each its own noise=."
                )


def refuse_split_covariance_in_table(
    noise: Weighting, readings: Readings, rows: Ids, sample_ids: Sequence[Ids], what: str
) -> None:
    """Do the same for each sample among these `rows` of a table.

    Rows are of one sample if they agree in all the arrays of `sample_ids`, such as those of the run and the setting.
    """
    if noise.covariance is None or len(readings.sensors) < 2:
        return
    sensors_by_sample = pd.Series(readings.sensor_ids[rows]).groupby(list(sample_ids)).unique()
    for together in dict.fromkeys(tuple(sorted(ids)) for ids in sensors_by_sample):
        sensors = [readings.sensors[number] for number in together]
        refuse_split_covariance(noise, sensors, f"In {what}, several sensors read one sample. ")
