"""`tarp-gpu weights`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from tarp_gpu.cli.models import class_labels, load_predictor, trait_suffixes
from tarp_gpu.cli.output import Column, check_output, known, write_table
from tarp_gpu.cli.predictdb import long_table, write_database
from tarp_gpu.estimators.survival import TARPSurvivalCV
from tarp_gpu.inputs import Schema
from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes import Variants
from tarp_gpu.report.panel_features import describe_features

_NO_ID = "."  # as PLINK and VCF files write it

# `plink2 --score` finds a variant by these two fields, so they come before the weights.
_LEADING_FIELDS = ("ID", "counted_allele")
# CHROM:POS:REF:ALT, which names a variant that has no ID.
_NAMING_FIELDS = ("chromosome", "position", "other_allele", "counted_allele")


def weights(arguments: Namespace) -> int:
    """Write a saved model's coefficients, for use elsewhere."""
    check_output(arguments.output, [arguments.model])
    model = load_predictor(arguments.model)
    schema = model._schema
    is_database = arguments.output.suffix.lower() in (".db", ".sqlite")
    if is_database and (schema.variants is None or is_classifier(model)):
        raise ValueError(
            "A PredictDB database is for a model of numbers, fitted on genotype files."
        )
    if is_database or model._models[0].window is not None:
        table = long_table(model, _named(schema.variants) if schema.variants else [])
        if is_database:
            write_database(arguments.output, model, table)
        else:
            write_table(arguments.output, [table], for_programs=True)
        return 0

    # A row for each trait, or for each of three or more classes. It warns if there are kernels.
    coef = np.atleast_2d(model.coef_)
    if is_classifier(model) and len(coef) > 1:
        suffixes = [f"_{label}" for label in class_labels(model)]
    else:
        suffixes = trait_suffixes(schema)

    models, screened = model._models, schema.screened
    effects = model._over_columns([(own.linear.columns, own.effects) for own in models], 0.0)
    numbers = {"weight": coef, "effect": effects.reshape(coef.shape)}
    by_column = {
        f"{heading}{suffix}": row
        for heading, rows in numbers.items()
        for suffix, row in zip(suffixes, rows, strict=True)
    }
    for own, suffix in zip(models, trait_suffixes(schema), strict=True):
        if own.panel is not None:
            cells = np.full((2, schema.n_features_in), None)
            _, cells[0, screened[own.linear.columns]], cells[1, screened[own.linear.columns]] = (
                describe_features(own)
            )
            by_column |= {f"chosen_in{suffix}": cells[0], f"stand_ins{suffix}": cells[1]}

    def values_of(columns: np.ndarray) -> list[Column]:
        """A file of format version 1 or 2 has no effects, which are then empty cells."""
        return [Column(heading, known(row[columns])) for heading, row in by_column.items()]

    blocks: Iterable[list[Column]]
    if schema.variants is None:
        columns = np.arange(schema.n_features_in) if schema.needed is None else schema.needed
        names = columns + 1 if schema.column_names is None else schema.column_names[columns]
        blocks = [[Column("feature", names.tolist()), *values_of(columns)]]
    else:
        blocks = _by_variant(schema.variants, values_of, n_weights=len(coef))
    write_table(arguments.output, blocks, for_programs=True)

    _print_other_terms(model, schema, suffixes)
    if is_classifier(model) and len(coef) == 1:
        _, second_class = class_labels(model)
        print(f"the sum is the log odds of {second_class}")
    if isinstance(model, TARPSurvivalCV):
        print("the sum is the log hazard ratio, against the average training sample")
    if schema.log_cpm:
        print("the weights apply to log2(1 + counts per million), over all the training features")
    return 0


def _by_variant(
    variants: Variants, values_of: Callable[[np.ndarray], list[Column]], n_weights: int
) -> Iterator[list[Column]]:
    """The variants that the model uses, a block at a time, as there may be millions."""
    start = 0
    for fields in _named(variants):
        values = values_of(variants.columns[start : start + len(fields["ID"])])
        start += len(fields["ID"])
        leading = [Column(name, fields[name]) for name in _LEADING_FIELDS]
        trailing = [Column(name, fields[name]) for name in fields if name not in _LEADING_FIELDS]
        yield leading + values[:n_weights] + trailing + values[n_weights:]


def _named(variants: Variants) -> Iterator[dict[str, list[str]]]:
    """Their fields, with an ID for each."""
    n_unnamed = 0
    shared_ids: list[str] = []
    start = 0
    for fields in variants.blocks():
        ids = fields["ID"]
        if variants.unique is not None:
            repeated = {ids[i] for i in np.flatnonzero(~variants.unique[start : start + len(ids)])}
            shared_ids.extend(repeated - {_NO_ID})
        start += len(ids)
        n_unnamed += ids.count(_NO_ID)
        _fill_missing_ids(fields)
        yield fields
    _warn_of_ids(n_unnamed, shared_ids)


def _fill_missing_ids(fields: dict[str, list[str]]) -> None:
    """In place, name each variant that has no ID by its position and alleles."""
    ids = fields["ID"]
    for i, variant_id in enumerate(ids):
        if variant_id == _NO_ID:
            ids[i] = ":".join(fields[name][i] for name in _NAMING_FIELDS)


def _warn_of_ids(n_unnamed: int, shared_ids: list[str]) -> None:
    if n_unnamed:
        warnings.warn(
            f"{n_unnamed} variant(s) have no ID, and are written as CHROM:POS:REF:ALT. plink2 "
            "names them so with --set-missing-var-ids '@:#:$r:$a'.",
            stacklevel=1,
        )
    if shared_ids:
        listed = examples(sorted(shared_ids))
        warnings.warn(
            f"Variants share the ID(s) {listed}: tell them apart by position.", stacklevel=1
        )


def _print_other_terms(model: Any, schema: Schema, suffixes: list[str]) -> None:
    """The intercept and covariates stay out of the file, where they would pass for features."""
    terms = ["intercept", *_covariate_terms(schema)]
    intercepts = np.atleast_1d(model.intercept_)
    slopes = np.atleast_2d(model.covariate_coef_)
    values_by_response = np.column_stack([intercepts, slopes]).tolist()
    for suffix, values in zip(suffixes, values_by_response, strict=True):
        of_response = f" for {suffix.removeprefix('_')}" if suffix else ""
        for term, value in zip(terms, values, strict=True):
            print(f"{term}{of_response}: {value!r}")


def _covariate_terms(schema: Schema) -> list[str]:
    """A name for each entry of `covariate_coef_`. A category has one for each level."""
    terms = []
    for number, covariate in enumerate(schema.covariates, start=1):
        name = f"covariate {covariate.name or number}"
        if covariate.levels is None:
            terms.append(name)
        else:
            terms.extend(f"{name}={level}" for level in covariate.levels)
    return terms
