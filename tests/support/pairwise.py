"""Pairwise testing: of all combinations of a test's arguments, a few that still hold each pair of values."""

import itertools


def pairs_of(case):
    """Return each pair of a case's arguments with their values. Those need not be hashable, so identities stand in."""
    return set(itertools.combinations([(name, id(value)) for name, value in case.callspec.params.items()], 2))


def covering(cases):
    """Return some of a test's cases that together hold all pairs. The case that adds most is always taken next."""
    missing = {case: pairs_of(case) for case in cases}
    chosen = []
    while any(missing.values()):
        best = max(missing, key=lambda case: len(missing[case]))
        chosen.append(best)
        covered = missing[best]
        missing = {case: pairs - covered for case, pairs in missing.items()}
    return chosen


def spare_cases(items):
    """Return the cases of tests marked `pairwise` that hold no pair of values beyond those of the other cases."""
    cases_by_test = {}
    for item in items:
        if item.get_closest_marker("pairwise"):
            cases_by_test.setdefault(item.function, []).append(item)
    return {case for cases in cases_by_test.values() for case in set(cases) - set(covering(cases))}
