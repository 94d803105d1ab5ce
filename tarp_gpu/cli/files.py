"""The options that `fit` and `predict` share."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from tarp_gpu.readers.options import Files, Overrides


def files_named(arguments: Namespace) -> Files:
    """The input files, and what the user says about how to read them."""
    return Files(
        data=arguments.data,
        pheno=_without_repeats(arguments.pheno),
        covar=_without_repeats(arguments.covar),
        features_in_rows=arguments.features_in_rows,
        overrides=Overrides(
            id=arguments.id, encoding=arguments.encoding, decimal=arguments.decimal
        ),
    )


def _without_repeats(paths: list[Path]) -> list[Path]:
    return list(dict.fromkeys(paths))
