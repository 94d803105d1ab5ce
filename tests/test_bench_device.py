"""The runner of `bench device`. `.ci/bare` runs its real stages."""

import json
import os
import signal
import time

from bench.device.runner import Stage, run


def works():
    yield "answer", 42.0


def crashes():
    yield "before", 1.0
    os.kill(os.getpid(), signal.SIGSEGV)
    yield "after", 2.0


def raises():
    yield "before", 1.0
    raise RuntimeError("no such kernel")


def hangs():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    time.sleep(600)
    yield "after", 2.0


def rows_in(folder):
    records = map(json.loads, (folder / "rows.jsonl").read_text().splitlines())
    return {(record["stage"], record["measure"]): record["value"] for record in records}


def test_a_crash_or_a_hang_loses_only_its_own_rows(tmp_path):
    stages = [
        Stage("first", 100, works),
        Stage("crash", 100, crashes),
        Stage("error", 100, raises),
        Stage("hang", 1, hangs),
        Stage("last", 100, works),
    ]
    assert not run(stages, tmp_path, seconds=500, is_emulated=False)

    rows = rows_in(tmp_path)
    assert rows["first", "answer"] == rows["last", "answer"] == 42
    assert rows["first", "outcome"] == rows["last", "outcome"] == "finished"
    assert rows["crash", "before"] == rows["error", "before"] == 1
    assert rows["crash", "outcome"].startswith("crashed with status -11")
    assert rows["hang", "outcome"] == "stopped after 1 s"
    assert "after" not in {measure for _, measure in rows}
    assert "no such kernel" in (tmp_path / "log.txt").read_text()
    assert (tmp_path / "tables.md").read_text().count("| answer | 42.0 |") == 2
    assert len(list(tmp_path.iterdir())) == 3


def test_the_limit_on_the_whole_cuts_a_stage_short_and_starts_no_other(tmp_path):
    stages = [Stage("hang", 500, hangs), Stage("last", 100, works)]
    assert not run(stages, tmp_path, seconds=1, is_emulated=False)
    rows = rows_in(tmp_path)
    assert rows["hang", "outcome"].startswith("stopped")
    assert rows["last", "outcome"].startswith("not started")
