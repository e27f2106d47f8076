"""A campaign whose process is killed for real, again and again. As a program, it prints what it found.

Each life of the campaign is a fork of this one warm process. The laboratory notes every sheet in a journal before it is
told, and the next life begins by telling the last one again, as a careful script would.
"""

import json
import os
import resource
import shutil
import signal
import sys
import traceback
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_oed as oed
from pyomo_oed.campaign.ledger.ledger import Ledger

MODEL = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 1}, noise=0.1)
SHEET = pd.DataFrame({"run": [1, 2], "x": [0.0, 1.0], "y": np.nan})
#: The audit events that come before each operation on a file.
FILE_EVENTS = ("open", "os.rename", "os.remove", "os.mkdir")


def measured(sheet):
    """Return a sheet with readings that follow from the runs' numbers."""
    return sheet.assign(y=1 + sheet["x"] + 0.1 * np.sin(sheet["run"]))


def in_a_fork(work):
    """Do the work in a child, and return its exit code, which is negative for a signal."""
    child = os.fork()
    if child == 0:
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_operation(number, folder):
    """Kill this process before its so-manieth change of the folder, or before that step of putting one on the disk."""
    left = [number]

    def count():
        left[0] -= 1
        if left[0] < 0:
            die()

    def audit(event, arguments):
        is_reading = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        is_idle = event == "os.remove" and not os.path.exists(arguments[0])
        if event in FILE_EVENTS and str(folder) in str(arguments[0]) and not (is_reading or is_idle):
            count()

    sys.addaudithook(audit)
    os.fsync = lambda descriptor: count()


def check(data, pending, acknowledged):
    """No told run is lost or doubled, and each sheet is back whole or not at all."""
    runs = data["run"].tolist()
    assert sorted(runs + pending["run"].tolist()) == list(range(1, len(runs) + len(pending) + 1))
    assert len(runs) % 2 == len(pending) % 2 == 0
    assert set(acknowledged) <= set(runs)
    assert not runs or data["y"].tolist() == measured(data)["y"].tolist()


def kill_between_operations(root):
    """Kill a first opening, ask and tell before each of their operations in turn. Return the number of kills."""

    def life(folder, number):
        die_at_operation(number, folder)
        ledger = Ledger(folder, MODEL)
        ledger.tell(measured(ledger.ask(SHEET, {})))

    for number in range(100):
        folder = root / f"operation {number}"
        code = in_a_fork(partial(life, folder, number))
        assert code in (0, -signal.SIGKILL)
        ledger = Ledger(folder, MODEL)
        check(ledger.data, ledger.pending, [1, 2] if code == 0 else [])
        ledger.tell(measured(SHEET))
        assert ledger.data["run"].tolist() == oed.read_table(folder / "data.csv")["run"].tolist() == [1, 2]
        assert not list(folder.glob(".*"))
        ledger.close()
        if code == 0:
            return number
    raise AssertionError("The campaign never got through.")


def kill_at_seeded_moments(root, lives):
    """Kill a whole campaign after seeded numbers of function calls in `ask` or `tell`. Return the kills in each."""
    folder = root / "night"
    journal = root / "journal"
    journal.touch()
    open_campaign = partial(oed.Campaign, model=MODEL, space=oed.Grid({"x": [0, 0.5, 1]}), goal=oed.Goal({"b": 0.02}))

    def counting_calls(method, argument, fatal=None):
        calls = [0]

        def count(frame, event, _):
            calls[0] += 1
            if calls[0] == fatal:
                die()

        sys.settrace(count)
        result = method(argument)
        sys.settrace(None)
        return result, calls[0]

    def life(fatal_in_ask, fatal_in_tell):
        campaign = open_campaign(folder)
        sheet = campaign.pending
        if not len(sheet):
            sheet, _ = counting_calls(campaign.ask, 2, fatal_in_ask)
        counting_calls(campaign.tell, measured(sheet), fatal_in_tell)
        with journal.open("a") as file:
            print(*sheet["run"], file=file)

    with open_campaign(root / "rehearsal") as campaign:
        campaign.tell(measured(campaign.ask(2)))
        sheet, calls_of_ask = counting_calls(campaign.ask, 2)
        _, calls_of_tell = counting_calls(campaign.tell, measured(sheet))
    shutil.copytree(root / "rehearsal", folder)

    random = np.random.default_rng(0)
    kills = 0
    for number in range(lives):
        share = random.uniform()
        fatal = (None, int(share * calls_of_tell)) if number % 2 else (int(share * calls_of_ask), None)
        code = in_a_fork(partial(life, *fatal))
        assert code in (0, -signal.SIGKILL)
        kills += code != 0
        ledger = Ledger(folder, MODEL)
        check(ledger.data, ledger.pending, [1, 2, 3, 4, *map(int, journal.read_text().split())])
        assert not ledger.tell(ledger.data)
        ledger.close()
    with open_campaign(folder) as campaign:
        assert np.allclose(
            campaign.fit.parameters["estimate"], np.polyfit(campaign.data["x"], campaign.data["y"], 1)[::-1]
        )
    return kills


def refuse_a_second_writer(root):
    """Return the errors of another process. A worker that outlives its parent must not keep the folder locked."""
    folder = root / "locked"
    ledger = Ledger(folder, MODEL)

    def intrude():
        for call in (partial(Ledger, folder, MODEL), partial(ledger.ask, SHEET, {})):
            try:
                call()
            except oed.OEDError as error:
                with (root / "errors").open("a") as file:
                    print(error, file=file)

    assert in_a_fork(intrude) == 0
    ledger.close()
    started, starts = os.pipe()
    ended, ends = os.pipe()

    def leave_a_worker():
        with_lock = Ledger(folder, MODEL)
        if os.fork() == 0:
            os.close(ends)
            os.write(starts, b"!")
            os.read(ended, 1)
            os._exit(0)
        os.read(started, 1)
        with_lock.require_writable()
        die()

    assert in_a_fork(leave_a_worker) == -signal.SIGKILL
    Ledger(folder, MODEL).close()
    os.close(ends)
    return (root / "errors").read_text()


def limit_the_size_of_files(root):
    """Return the error of a tell that meets the system's limit, after which the same call must succeed."""
    ledger = Ledger(root / "limited", MODEL)
    sheet = measured(ledger.ask(SHEET, {}))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        ledger.tell(sheet)
    except oed.OEDError as error:
        message = str(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ledger.data.empty
    assert not list(ledger.path.glob(".*"))
    assert ledger.tell(sheet)
    return message


if __name__ == "__main__":
    root = Path(sys.argv[1]).resolve()
    findings = {
        "limit": limit_the_size_of_files(root),
        "second writer": refuse_a_second_writer(root),
        "kills between operations": kill_between_operations(root),
        "kills at seeded moments": kill_at_seeded_moments(root, int(sys.argv[2])),
    }
    print(json.dumps(findings))
