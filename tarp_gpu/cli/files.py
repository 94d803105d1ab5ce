"""The options that `fit` and `predict` share."""

from __future__ import annotations

from argparse import Namespace

from tarp_gpu.inputs.files import Files
from tarp_gpu.readers.tables.formats import Overrides


def files_named(arguments: Namespace) -> Files:
    overrides = Overrides(arguments.id, arguments.encoding, arguments.decimal)
    pheno, covar = (list(dict.fromkeys(paths)) for paths in (arguments.pheno, arguments.covar))
    return Files(arguments.data, pheno, covar, arguments.features_in_rows, overrides)
