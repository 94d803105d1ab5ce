"""The `tarp-gpu` command: how it reports a user's mistake, and what it has guessed."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from importlib import import_module

from tarp_gpu.cli.arguments import make_parser
from tarp_gpu.cli.notes import collecting, reworded

_FAILED = 1
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it

# These come from a user's files, options or machine, and get one line. Others keep their traceback.
_EXPECTED_ERRORS = (ValueError, OSError, ImportError, MemoryError, RuntimeError)

# A warning about a guess says how to overrule it, as in "For another column, give --id."
_MARK_OF_A_GUESS = ", give "


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = make_parser().parse_args(words)
    arguments.words = words
    given_twice = getattr(arguments, "notes", [])
    arguments.notes = list(dict.fromkeys(map(reworded, given_twice)))
    # A class's name may not fit the console's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    try:
        module = import_module(f"{__name__}.{arguments.command}")
        with collecting(arguments.notes):
            status = getattr(module, arguments.command)(arguments)
    except _EXPECTED_ERRORS as error:
        _say("error", _with_guesses(error, arguments.notes))
        return _FAILED
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED

    for note in arguments.notes:
        _say("note", note)
    return status


def _with_guesses(error: Exception, notes: Sequence[str]) -> str:
    """The error, followed by every guess about a file, since a wrong one may be its cause."""
    guesses = [f"Note: {note}" for note in notes if _MARK_OF_A_GUESS in note]
    return " ".join([reworded(_describe(error)), *guesses])


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _say(kind: str, message: str) -> None:
    print(f"tarp-gpu: {kind}: {message}", file=sys.stderr)
