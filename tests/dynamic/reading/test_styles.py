"""Random models in many styles are refused for a reason, or agree with their closed forms.

OED_STYLES=4000 python -m pytest tests/dynamic/reading/test_styles.py runs that many.
"""

import os

import pytest
import styles


@pytest.mark.parametrize("seed", range(int(os.environ.get("OED_STYLES", 150))))
def test_model_is_read_rightly_or_refused_for_a_reason(seed):
    outcome, case, evidence = styles.outcome(seed)
    assert outcome == "right" or (outcome == "refused" and case.spoiled), (case.style, evidence)
