"""`tarp-gpu weights`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from tarp_gpu.cli.output import Columns, check_output, plain, write_table
from tarp_gpu.cli.predict import load_predictor, trait_suffixes
from tarp_gpu.inputs import Schema
from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes import Variants

_SPELLED_OUT = ("chromosome", "position", "other_allele", "counted_allele")


def weights(arguments: Namespace) -> int:
    """Write a saved model's coefficients, for use elsewhere."""
    check_output(arguments.output, [arguments.model])
    model = load_predictor(arguments.model)
    schema, coef = model._schema, np.atleast_2d(model.coef_)
    suffixes = trait_suffixes(schema)
    if is_classifier(model) and len(coef) > 1:
        suffixes = [f"_{plain(label)}" for label in model.classes_.tolist()]
    headings = [f"weight{suffix}" for suffix in suffixes]

    blocks: Iterable[Columns]
    if schema.variants is None:
        names = range(1, coef.shape[1] + 1) if schema.column_names is None else schema.column_names
        blocks = [[("feature", list(names)), *zip(headings, coef.tolist(), strict=True)]]
    else:
        blocks = _by_variant(schema.variants, headings, coef)
    write_table(arguments.output, blocks, for_programs=True)
    _print_the_rest(model, schema, suffixes)
    return 0


def _by_variant(variants: Variants, headings: list[str], coef: np.ndarray) -> Iterator[Columns]:
    """The ID and the counted allele first, by which `plink2 --score` finds a variant."""
    done, unnamed, shared = 0, 0, list[str]()
    for block in variants.blocks():
        ids, span = block["ID"], slice(done, done := done + len(block["ID"]))
        if variants.unique is not None:
            shared += {ids[i] for i in np.flatnonzero(~variants.unique[span])} - {"."}
        for i in (i for i, name in enumerate(ids) if name == "."):
            ids[i], unnamed = ":".join(block[field][i] for field in _SPELLED_OUT), unnamed + 1
        about, values = list(block.items()), coef[:, variants.columns[span]].tolist()
        yield [*about[:2], *zip(headings, values, strict=True), *about[2:]]
    if unnamed:
        warnings.warn(
            f"{unnamed} variant(s) have no ID, and are written as CHROM:POS:REF:ALT. plink2 names "
            "them so with --set-missing-var-ids '@:#:$r:$a'.",
            stacklevel=1,
        )
    if shared:
        message = f"Variants share the ID(s) {examples(sorted(shared))}"
        warnings.warn(f"{message}: tell them apart by position.", stacklevel=1)


def _print_the_rest(model: Any, schema: Schema, suffixes: list[str]) -> None:
    """The other terms stay out of the file, where a program would take them for features."""
    terms = ["intercept"]
    for k, covariate in enumerate(schema.covariates, 1):
        name = f"covariate {covariate.name or k}"
        terms += [name] if covariate.levels is None else [f"{name}={v}" for v in covariate.levels]
    intercepts, slopes = np.atleast_1d(model.intercept_), np.atleast_2d(model.covariate_coef_)
    for suffix, values in zip(
        suffixes, np.column_stack([intercepts, slopes]).tolist(), strict=True
    ):
        for term, value in zip(terms, values, strict=True):
            print(f"{term}{suffix and ' for ' + suffix[1:]}: {value!r}")
    if is_classifier(model) and len(suffixes) == 1:
        print(f"the sum is the log odds of {plain(model.classes_.tolist()[1])}")
    if schema.log_cpm:
        print("the weights apply to log2(1 + counts per million), over the features in the file")
