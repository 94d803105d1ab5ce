import shlex
from dataclasses import dataclass
from pathlib import Path

import pytest

from tarp_gpu.cli import main
from tests.cli.tables import NEW, TRAIN, write

FIT = "fit train.csv --target yield --seed 0 --replicates 4 -o model.tarp"
PREDICT = "predict model.tarp new.csv -o out.csv"


@dataclass
class Shell:
    """Runs `tarp-gpu` in this process, in a folder that has train.csv and new.csv."""

    capsys: pytest.CaptureFixture

    def call(self, command):
        try:
            status = main(shlex.split(command))
        except SystemExit as stop:
            status = stop.code
        return status, *self.capsys.readouterr()

    def run(self, command):
        """The stdout and stderr of a command that must succeed."""
        status, out, err = self.call(command)
        assert status == 0, err
        return out, err

    def refuse(self, command):
        """The one line of a command that must fail and leave every file as it was."""
        before = _files()
        status, out, err = self.call(command)
        assert status in (1, 2)
        assert (out, err.count("\n")) == ("", 1)
        assert err.startswith("tarp-gpu")
        assert _files() == before
        return err


def _files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("train.csv", TRAIN)
    write("new.csv", NEW)
    return Shell(capsys)
