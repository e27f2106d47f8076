"""A real SIGKILL at any moment of a campaign loses no run that was told, and counts none twice."""

import json
import os
import subprocess
import sys
from pathlib import Path

from helpers import seeds

PROGRAM = Path(__file__).parents[1] / "support" / "killed_campaign.py"


def test_a_killed_campaign_resumes(tmp_path):
    lives = len(seeds(6))
    command = [sys.executable, "-W", "error::UserWarning", PROGRAM, tmp_path, str(lives)]
    single_threaded = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # It forks.
    result = subprocess.run(command, capture_output=True, text=True, env=single_threaded, timeout=600)
    assert result.returncode == 0, result.stderr
    findings = json.loads(result.stdout)
    assert findings["kills between operations"] > 20
    assert findings["kills at seeded moments"] >= lives / 2
    assert "is open in another process" in findings["second writer"]
    assert "Only the process that opened" in findings["second writer"]
    assert "Nothing has been changed" in findings["limit"]
