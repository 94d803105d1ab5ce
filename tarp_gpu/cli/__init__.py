"""The `tarp-gpu` command: its arguments, and how it reports a user's mistake."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from tarp_gpu._version import __version__
from tarp_gpu.cli import demo, models, selftest

# The library's messages name its parameters, which have other spellings here.
_WORDING = (
    ('Pass missing="mean"', "Fit with --missing mean"),
    (', or pass kind="paper" for an uncalibrated interval', ""),
    ('backend="numpy"', "--backend numpy"),
    ('backend="cuda"', "--backend cuda"),
    ("n_replicates must", "--replicates must"),
    ("delta must", "--delta must"),
    ("level must", "--level must"),
    ("use a classifier", "give --task classification"),
    ("use TARPRegressor", "give --task regression"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _delta(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected auto or a number, not {text!r}") from None


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, not {text!r}")
    return int(text)


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"expected a name such as cp1250, not {text!r}") from None
    return text


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _add_data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="a CSV or TSV table, a .npy, or PLINK prefixes")
    add("--pheno", type=Path, metavar="FILE", help="y and covariates for PLINK or .npy data")
    add("--id", metavar="NAME", help="the table's column of sample names")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the table's decimal mark, if it is ambiguous",
    )
    add("--encoding", type=_encoding, help="the table's encoding, if not Unicode or Windows-1252")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tarp-gpu", description="Predictions with intervals when p >> n.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    backends = {"choices": ("auto", "numpy", "cuda"), "default": "auto"}

    def command(run: Any) -> Any:
        own = commands.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        own.set_defaults(run=run)
        return own

    command(demo.demo).add_argument("--backend", **backends)
    command(selftest.selftest)

    fitting = command(models.fit)
    _add_data(fitting)
    add = fitting.add_argument
    add("--target", metavar="NAME", help="the column to predict")
    add("-o", "--output", required=True, type=Path, metavar="MODEL")
    add(
        "--task",
        choices=("auto", "regression", "classification", "counts"),
        default="auto",
        help="auto classifies text and two-valued targets",
    )
    add("--sweep", action="store_true", help="stack the default grid: slower, and more accurate")
    add(
        "--covariates", type=_names, default=[], metavar="A,B", help="columns that are not screened"
    )
    add("--groups", metavar="NAME", help="a column whose equal values stay in one fold")
    add("--drop", type=_names, default=[], metavar="A,B", help="columns that are not predictors")
    add("--missing", choices=("raise", "mean"), default="raise", help="what to do with empty cells")
    add("--projection", choices=("rp", "pcr", "very_sparse"), help="default: rp")
    add("--delta", type=_delta, help="how sharply to screen (default: auto)")
    add("--replicates", type=int, default=100, metavar="N", help="default: 100")
    add("--seed", type=_seed, metavar="N", help="the same seed gives the same model")
    add("--backend", **backends)

    predicting = command(models.predict)
    predicting.add_argument("model", type=Path, metavar="MODEL")
    _add_data(predicting)
    add = predicting.add_argument
    add("-o", "--output", required=True, type=Path, metavar="OUT.csv")
    add("--level", type=float, default=0.9, help="of the intervals (default: 0.9)")
    return parser


def _report(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for in_python, here in _WORDING:
        text = text.replace(in_python, here)
    print(f"tarp-gpu: {kind}: {text}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    # A class's name may not fit the console's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("default", UserWarning)
        try:
            status = arguments.run(arguments)
        except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
            _report("error", _describe(error))
            return 1
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return 130
    for note in dict.fromkeys(str(note.message) for note in notes):
        _report("note", note)
    return status
