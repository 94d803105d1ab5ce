"""What a command has guessed or noticed, in the command line's own terms."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The library's messages name its parameters, which have other spellings here.
_WORDING = {
    'Pass missing="mean"': "Fit with --missing mean",
    ', or pass kind="paper" for an uncalibrated interval': "",
    'missing="zero"': "--missing zero",
    'backend="numpy"': "--backend numpy",
    'backend="cuda"': "--backend cuda",
    "pass groups=": "name their column in --groups",
    "n_replicates must": "--replicates must",
    "n_replicates=": "--replicates ",
    "repeats must": "--repeats must",
    "delta must": "--delta must",
    "level must": "--level must",
    " missing in y": " missing in y (the target)",
    "use a classifier": "give --task classification",
    "use TARPRegressor": "give --task regression",
}


def reworded(message: str) -> str:
    """On one line, and with options in place of parameters."""
    text = " ".join(message.split())
    for in_python, on_command_line in _WORDING.items():
        text = text.replace(in_python, on_command_line)
    return text


@contextmanager
def collecting(notes: list[str]) -> Iterator[None]:
    """Each new warning is added to `notes` as it comes, and is not shown."""
    seen = set(notes)

    def add(message: Warning | str, *_: object, **__: object) -> None:
        note = reworded(str(message))
        if note not in seen:
            seen.add(note)
            notes.append(note)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = add
        yield
