"""Measurement noise: the user's `Noise` in `stated`, and in `weighting` its pairing with a model's outputs.

The pickles of earlier releases look for both classes here.
"""

from .stated import Noise, NoiseLike, as_noise
from .weighting import NoiseFactors, Weighting

__all__ = ["Noise", "NoiseFactors", "NoiseLike", "Weighting", "as_noise"]
