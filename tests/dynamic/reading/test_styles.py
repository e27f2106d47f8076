"""Random models in many styles are refused for a reason, or agree with their closed forms.

OED_STYLES=4000 python -m pytest tests/dynamic/reading/test_styles.py runs that many.
"""

import os

import pytest
import styles

from pyomo_oed.dynamic.reading import pieces


@pytest.mark.parametrize("seed", range(int(os.environ.get("OED_STYLES", 40))))
def test_model_is_read_rightly_or_refused_for_a_reason(seed, monkeypatch):
    if seed % 2:  # These sets are small, and a large one has most of its spans vouched for by their ends.
        monkeypatch.setattr(pieces, "_ALWAYS_CHECKED", 1)
    outcome, case, evidence = styles.outcome(seed)
    assert outcome == "right" or (outcome == "refused" and case.spoiled), (case.style, evidence)
