import compileall
import gc
import os
import shutil
from pathlib import Path

import pytest
from pairwise import spare_cases

os.environ.setdefault("MPLBACKEND", "Agg")
# Each core has its own test process, and idle threads of the linear algebra would spin beside it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# At Python's own thresholds, the search for reference cycles takes 3 % of the tests' time.
gc.set_threshold(50_000, 20, 20)

# These tests need the real programs. They are left out where one is missing, since no test may skip.
# Naming the folder on the command line collects it all the same, so CI fails if it lacks the programs.
collect_ignore = [] if shutil.which("ipopt") and shutil.which("ipopt_sens") else ["executables"]


def pytest_configure(config):
    config.addinivalue_line("markers", "pairwise: run each pair of the arguments' values, unless OED_ALL_CASES is set")


def pytest_sessionstart(session):
    # Many tests start processes. Under PYTHONDONTWRITEBYTECODE, each would spend half a second compiling the package.
    compileall.compile_dir(Path(__file__).parents[1] / "pyomo_oed", quiet=2)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    if not os.environ.get("OED_ALL_CASES"):
        spare = spare_cases(items)
        items[:] = [item for item in items if item not in spare]


def pytest_collection_finish(session):
    gc.freeze()  # Every full garbage collection would otherwise walk through all that was imported.


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED  # No test may skip in CI.
