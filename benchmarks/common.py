"""Timing helpers. Importing this makes the examples and the tests' reference models importable."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

sys.path[:0] = [str(Path(__file__).parent.parent / folder) for folder in ("examples", "tests/support")]


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(script, *arguments):
    """Runs `script` cold, and returns the JSON that it prints last."""
    output = subprocess.run([sys.executable, script, *map(str, arguments)], check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def in_turn(script, first, second):
    """Each job five times, cold: its answer and its median time; and the median ratio of neighbours in time."""
    pairs = [[in_new_process(script, *job) for job in (first, second)] for _ in range(5)]
    seconds = np.array([[own[1] for own in pair] for pair in pairs])
    return [np.array(own[0]) for own in pairs[0]], np.median(seconds, axis=0), np.median(seconds[:, 1] / seconds[:, 0])


def report(what, figure, target=""):
    print(f"{what:<66}{figure:>16}   {target}", flush=True)
