"""The commands and their options. It imports none of them, so that `--help` is quick."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any, NoReturn

from tarp_gpu._version import __version__

_BAD_USAGE = 2  # argparse's own exit status

# Each is a function of that name, in a file of that name.
_COMMANDS = {
    "demo": "Fit simulated data, and report error, coverage and time.",
    "selftest": "Check the GPU's answers against NumPy's, and time both.",
    "fit": "Fit a model and save it.",
    "predict": "Write a saved model's predictions, with intervals or probabilities.",
    "evaluate": "Say how well a saved model does on a new cohort.",
    "weights": "Write a saved model's coefficients, for use elsewhere.",
}

# Someone who gives one of these twice may mean both columns, so the last cannot simply win.
_ONE_COLUMN_OPTIONS = ("groups", "weights", "id", "event")


class _Parser(argparse.ArgumentParser):
    """Reports a mistake on one line, and notices an option that is given twice."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _SingleValue)  # for options that name no action

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_USAGE, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _SingleValue(argparse.Action):
    """An option with one value. A second overrides the first, and adds to the `notes`."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        first_values = vars(namespace).setdefault("first_values", {})
        first_value = first_values.setdefault(self.dest, value)
        if value != first_value:
            if self.dest in _ONE_COLUMN_OPTIONS:
                parser.error(f"{option} is given twice, but takes one column")
            notes = vars(namespace).setdefault("notes", [])
            notes.append(f"{option} is given twice, and the last is used: {value}.")
        setattr(namespace, self.dest, value)


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command. The arguments that it gives name it as `command`."""
    parser = _Parser(prog="tarp-gpu", description="Predictions with intervals when p >> n.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo_parser = _add_command(commands, "demo")
    _add_backend(demo_parser)

    selftest_parser = _add_command(commands, "selftest")
    selftest_parser.add_argument(
        "--report",
        type=Path,
        metavar="FILE",
        help="also time the sweep's stages, and save it all",
    )
    selftest_parser.add_argument(
        "--quick", action="store_true", help="use a tiny problem, whose times mean little"
    )

    fit_parser = _add_command(commands, "fit")
    _add_output(fit_parser, metavar="MODEL")
    fit_parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a page about the fit"
    )
    fit_parser.add_argument(
        "--oof",
        type=Path,
        metavar="FILE.csv",
        help="also write each sample's out-of-fold prediction",
    )
    fit_parser.add_argument(
        "--genes", type=Path, metavar="FILE.csv", help="with --cis, also write a table of the genes"
    )
    fit_parser.add_argument(
        "--complete",
        type=Path,
        metavar="FILE.csv",
        help="also write the targets, with their gaps predicted",
    )
    _add_file_options(fit_parser)
    _add_column_options(fit_parser)
    _add_model_options(fit_parser)
    _add_validation_options(fit_parser)

    predict_parser = _add_command(commands, "predict")
    _add_output(predict_parser, metavar="OUT.csv")
    predict_parser.add_argument("model", type=Path, metavar="MODEL")
    predict_parser.add_argument(
        "--level", type=float, default=0.9, help="of the intervals (default: 0.9)"
    )
    _add_new_data_options(predict_parser, "add the probability of no event by each of these times")
    predict_parser.add_argument(
        "--novelty",
        action="store_true",
        help="add each sample's distance from the training data, which is about 1 if usual",
    )
    predict_parser.add_argument(
        "--features-only", action="store_true", help="hold the covariates at their training means"
    )
    predict_parser.add_argument(
        "--known", action="store_true", help="use the targets that the sheet has for the others"
    )
    _add_file_options(predict_parser)

    evaluate_parser = _add_command(commands, "evaluate")
    evaluate_parser.add_argument("model", type=Path, metavar="MODEL")
    evaluate_parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a page"
    )
    _add_new_data_options(evaluate_parser, "the times of the Brier scores and the risk groups")
    _add_file_options(evaluate_parser)
    _add_outcome_options(evaluate_parser.add_argument_group("columns, if not those of the fit"))

    weights_parser = _add_command(commands, "weights")
    _add_output(weights_parser, metavar="OUT.tsv")
    weights_parser.add_argument("model", type=Path, metavar="MODEL")
    return parser


def _add_command(commands: Any, name: str) -> argparse.ArgumentParser:
    purpose = _COMMANDS[name]
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(command=name)
    return parser


def _add_output(parser: argparse.ArgumentParser, metavar: str) -> None:
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar=metavar, help="the file to write"
    )


def _add_backend(parser_or_group: Any) -> None:
    parser_or_group.add_argument(
        "--backend",
        choices=("auto", "numpy", "cuda"),
        default="auto",
        help="auto uses a GPU if it can",
    )


def _add_new_data_options(parser: argparse.ArgumentParser, use_of_times: str) -> None:
    parser.add_argument(
        "--times",
        type=_times,
        action="extend",
        default=[],
        metavar="T,T",
        help=f"for survival: {use_of_times}",
    )
    parser.add_argument(
        "--missing",
        choices=("mean", "zero"),
        help="fills absent or empty features, whatever the fit was told",
    )


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files")

    def add_files(option: str, help: str) -> None:
        group.add_argument(
            option, type=Path, action="append", default=[], metavar="FILE", help=help
        )

    group.add_argument(
        "data", nargs="+", metavar="DATA", help="a table, a .npy, or genotype files or prefixes"
    )
    add_files("--pheno", help="a sample sheet or phenotype file, joined by name")
    add_files("--covar", help="a file of covariates, joined by name; may be repeated")
    group.add_argument(
        "--id", metavar="NAME", help="the column of sample names, in whichever table has it"
    )
    orientation = group.add_mutually_exclusive_group()
    orientation.add_argument(
        "--features-in-rows",
        dest="features_in_rows",
        action="store_const",
        const=True,
        help="DATA has a column for each sample",
    )
    orientation.add_argument(
        "--samples-in-rows",
        dest="features_in_rows",
        action="store_const",
        const=False,
        help="DATA has a row for each sample",
    )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if ambiguous"
    )
    group.add_argument(
        "--encoding", type=_encoding, help="of the tables, if not Unicode or Windows-1252"
    )


def _add_names(group: Any, option: str, help: str) -> None:
    group.add_argument(option, action="append", default=[], metavar="A,B", help=help)


def _add_outcome_options(group: Any) -> None:
    _add_names(group, "--target", help="the column to predict, or several of numbers")
    group.add_argument(
        "--event",
        metavar="NAME[=VALUE]",
        help="for survival: the column that says who had the event. The target is then the time",
    )
    group.add_argument(
        "--groups", metavar="NAME", help="a column whose equal values are kept together, or FID"
    )
    group.add_argument("--weights", metavar="NAME", help="a column of sample weights")


def _add_column_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns")
    _add_outcome_options(group)
    _add_names(group, "--covariates", help="columns that are always in the model, such as age")
    _add_names(group, "--categorical", help="covariates whose numbers are codes of categories")
    _add_names(group, "--drop", help="columns that are not features")


def _add_validation_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("validation")
    group.add_argument(
        "--folds",
        type=_folds,
        metavar="K",
        help="default: 5. 'groups' leaves out one group at a time",
    )
    group.add_argument(
        "--repeats", type=_whole_number, metavar="N", help="validate the whole fit, N times over"
    )
    group.add_argument(
        "--permutations",
        type=_whole_number,
        metavar="N",
        help="also test the features against N shuffles",
    )


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--task",
        choices=("auto", "regression", "classification", "counts"),
        default="auto",
        help="by default, a target of text or of just two whole numbers is classes",
    )
    group.add_argument(
        "--sweep", action="store_true", help="tune the model, which is usually more accurate"
    )
    group.add_argument(
        "--nonlinear", action="store_true", help="a sweep that can also fit curved effects"
    )
    group.add_argument(
        "--panel", type=int, metavar="K", help="a sweep that is cut down to at most K features"
    )
    group.add_argument(
        "--cis",
        type=_whole_number,
        metavar="BASES",
        help="a model for each gene of --pheno, from the variants within that distance",
    )
    group.add_argument(
        "--share-traits", action="store_true", help="a sweep whose targets learn from each other"
    )
    group.add_argument(
        "--class-weight",
        choices=("balanced",),
        help="gives a rare class the weight of a common one",
    )
    group.add_argument(
        "--log-cpm", action="store_true", help="normalise raw counts, here and at predict"
    )
    group.add_argument(
        "--missing",
        choices=("raise", "mean", "zero"),
        help="what fills a feature's empty cells. By default they are an error",
    )
    group.add_argument(
        "--projection",
        choices=("rp", "pcr", "very_sparse"),
        help="without --sweep: how features are compressed (default: rp)",
    )
    group.add_argument(
        "--delta", type=_delta, help="without --sweep: higher keeps fewer features (default: auto)"
    )
    group.add_argument(
        "--dimension",
        type=_dimension,
        metavar="M",
        help="without --sweep: how many combinations of features to fit, or LOW,HIGH",
    )
    group.add_argument(
        "--replicates", type=int, metavar="N", help="default: 100. A sweep uses at most 32"
    )
    group.add_argument(
        "--seed", type=_whole_number, metavar="N", help="the same seed gives the same model"
    )
    _add_backend(group)


def _delta(text: str) -> float | str:
    if text == "auto":
        return text
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected auto or a number, not {text!r}") from None


def _dimension(text: str) -> int | tuple[int, int] | str:
    if text == "auto":
        return text
    ends = text.split(",")
    are_whole_numbers = all(end.strip().isdecimal() for end in ends)
    if len(ends) > 2 or not are_whole_numbers:
        raise argparse.ArgumentTypeError(f"expected auto, 50 or a range 20,80, not {text!r}")
    if len(ends) == 1:
        return int(text)
    low, high = ends
    return int(low), int(high)


def _times(text: str) -> list[str]:
    """As they were typed, since they go into the headings."""
    times = [time.strip() for time in text.split(",")]
    try:
        are_valid = all(0 <= float(time) < math.inf for time in times)
    except ValueError:
        are_valid = False
    if not are_valid:
        raise argparse.ArgumentTypeError(f"expected numbers from 0 up, as in 12,60, not {text!r}")
    return times


def _folds(text: str) -> int | str:
    if text != "groups" and not (text.isdecimal() and int(text) >= 2):
        raise argparse.ArgumentTypeError(f"expected groups, or a number from 2 up, not {text!r}")
    return text if text == "groups" else int(text)


def _whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, not {text!r}")
    return int(text)


def _encoding(text: str) -> str:
    try:
        "a".encode(text)  # unlike `codecs.lookup`, this also refuses codecs such as hex
    except LookupError:
        raise argparse.ArgumentTypeError(f"expected a name such as cp1250, not {text!r}") from None
    return text
