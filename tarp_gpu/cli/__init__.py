"""The `tarp-gpu` command: how it reports a user's mistake, and what it has guessed."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence

from tarp_gpu.cli.arguments import make_parser

_FAILED = 1
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it

# These come from a user's files, options or machine, and get one line. Others keep their traceback.
_EXPECTED_ERRORS = (ValueError, OSError, ImportError, MemoryError, RuntimeError)

# A warning about a guess says how to overrule it, as in "For another column, give --id."
_MARK_OF_A_GUESS = ", give "

# The library's messages name its parameters, which have other spellings here.
_WORDING = {
    'Pass missing="mean"': "Fit with --missing mean",
    ', or pass kind="paper" for an uncalibrated interval': "",
    'backend="numpy"': "--backend numpy",
    'backend="cuda"': "--backend cuda",
    "n_replicates must": "--replicates must",
    "n_replicates=": "--replicates ",
    "delta must": "--delta must",
    "level must": "--level must",
    "use a classifier": "give --task classification",
    "use TARPRegressor": "give --task regression",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = make_parser().parse_args(argv)
    # A class's name may not fit the console's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        try:
            status = arguments.run(arguments)
        except _EXPECTED_ERRORS as error:
            _report_error(error, caught)
            return _FAILED
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return _INTERRUPTED

    notes = list(getattr(arguments, "notes", []))  # about options that were given twice
    notes += [str(warning.message) for warning in caught]
    for note in _without_repeats(notes):
        _report("note", note)
    return status


def _report_error(error: Exception, caught: Sequence[warnings.WarningMessage]) -> None:
    """The error, followed by every guess about a file, since a wrong one may be its cause."""
    notes = [str(warning.message) for warning in caught]
    guesses = [note for note in notes if _MARK_OF_A_GUESS in note]
    message = _describe(error)
    for guess in _without_repeats(guesses):
        message += f" Note: {guess}"
    _report("error", message)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _without_repeats(texts: list[str]) -> list[str]:
    return list(dict.fromkeys(texts))


def _report(kind: str, message: str) -> None:
    """Print a message on one line, in the command line's own terms."""
    text = " ".join(message.split())
    for in_python, on_command_line in _WORDING.items():
        text = text.replace(in_python, on_command_line)
    print(f"tarp-gpu: {kind}: {text}", file=sys.stderr)
