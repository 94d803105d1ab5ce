"""Runs each stage in a process of its own, so that a crash or a hang loses only that stage."""

from __future__ import annotations

import json
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple

import emulator
from bench.report import table

Row = tuple[str, float | str]  # what was measured, with its unit, and the value

_ROWS = "rows.jsonl"
_TABLES = "tables.md"
_LOG = "log.txt"


class Stage(NamedTuple):
    name: str
    seconds: float  # its limit
    measure: Callable[[], Iterable[Row]]  # it must pickle


def run(stages: Sequence[Stage], out: Path, seconds: float, is_emulated: bool) -> bool:
    """Within this many seconds in all. Returns whether every stage finished."""
    deadline = time.monotonic() + seconds
    out.mkdir(parents=True, exist_ok=True)
    for name in (_ROWS, _TABLES, _LOG):
        (out / name).write_text("")

    outcomes = []
    for stage in stages:
        began = time.monotonic()
        outcome = _outcome(stage, out, min(stage.seconds, deadline - began), is_emulated)
        outcomes.append(outcome)
        _record(out, stage.name, ("seconds in this stage", time.monotonic() - began))
        _record(out, stage.name, ("outcome", outcome))

        records = map(json.loads, (out / _ROWS).read_text().splitlines())
        rows = [(r["measure"], r["value"]) for r in records if r["stage"] == stage.name]
        title = f"## {stage.name}" + " (on the CPU emulator: no time is a GPU's)" * is_emulated
        table(title, ["measure", "value"], rows)
        with open(out / _TABLES, "a") as file, redirect_stdout(file):
            table(title, ["measure", "value"], rows)
    return set(outcomes) == {"finished"}


def _outcome(stage: Stage, out: Path, seconds: float, is_emulated: bool) -> str:
    if seconds <= 0:
        return "not started, for want of time"
    # The server has imported the package, and has never touched a device.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["bench.device.stages"])
    process = context.Process(target=_measure, args=(stage, out, is_emulated))
    process.start()
    try:
        process.join(seconds)
        status = process.exitcode
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # with any compiler that it started
        process.kill()
    # A process that is stuck in the driver may never end, so it is not awaited for long.
    process.join(2)
    if status is None:
        return f"stopped after {seconds:.0f} s"
    return f"crashed with status {status}: see {_LOG}" if status else "finished"


def _measure(stage: Stage, out: Path, is_emulated: bool) -> None:
    os.setpgrp()
    with open(out / _LOG, "a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    print(f"\n== {stage.name}", flush=True)
    if is_emulated:
        emulator.install()
    for row in stage.measure():
        _record(out, stage.name, row)


def _record(out: Path, stage: str, row: Row) -> None:
    measure, value = row
    with open(out / _ROWS, "a") as file:
        file.write(json.dumps({"stage": stage, "measure": measure, "value": value}) + "\n")
