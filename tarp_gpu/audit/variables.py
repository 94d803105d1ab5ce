"""The target and the covariates: alone, beside the features, and in the rows that were left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.special import ndtr

from tarp_gpu.inputs import Study
from tarp_gpu.inputs.folds.copies import read_block
from tarp_gpu.inputs.weights import are_counts
from tarp_gpu.messages import examples, plain_label
from tarp_gpu.method.model import Model

_CODES = np.sort([-9, -99, -999, -9999, -99999, -999999, 99, 999, 9999, 99999, 999999])
_PLINK_CODE = -9
_FEWEST_ROWS = 12
_WILD_SHARE = 0.05  # of the values, that may be wild together
_WILD_GAP = 3  # from the others, in units of their whole range
_MOST_FINDINGS = 5  # as there may be thousands of traits

_SUSPECT_MEAN_COPIES = 50
_FIRST_YEAR = 1900  # and no date is a smaller number, however it is written

_TRAITS_EXAMINED = 16
_ROWS_EXAMINED = 400
_FEATURES_EXAMINED = 5  # of each. A copy of the target has one of the largest effects
_NEARLY_EQUAL = 0.98  # a correlation
_NEARLY_EQUAL_FLAGS = 0.85

_MOST_CATEGORIES = 10
_SELECTION_P = 1e-3


def wild_values(study: Study, n_classes: int) -> list[str]:
    """A lost decimal point, or a code such as 999, lies far from all the other values."""
    schema, y = study.schema, study.y if study.times is None else study.times
    names = ["y" if study.times is None else "The time"]
    if schema.n_traits:
        names = [schema.about_trait(trait).removesuffix(": ") for trait in range(schema.n_traits)]
    try:
        values = y.reshape(len(y), -1).T.astype(np.float64)
    except (TypeError, ValueError):  # classes that are words
        values = np.zeros((1, len(y)))
    n_targets = len(values)
    values = np.vstack([values, study.covariates[~schema.is_level]])
    in_X = len(schema.covariate_columns)
    for number, covariate in enumerate(schema.covariates):
        if covariate.levels is None:
            label = number - in_X if covariate.name is None else repr(covariate.name)
            names.append(f"Column {label} of {'X' if number < in_X else 'covariates'}")

    is_code = _CODES[_CODES.searchsorted(values) % len(_CODES)] == values
    is_wild = _are_wild(values)
    is_wild[:n_targets] &= not n_classes and study.times is None  # only the order of times counts

    def findings(k: int) -> Iterator[str]:
        is_plink = k < n_targets and study.genotypes is not None
        codes = list(_codes(study, names[k], values[k], is_code[k], is_plink))
        yield from codes
        if is_wild[k].any() and not codes:
            rows, others = np.flatnonzero(is_wild[k]), values[k, ~is_wild[k]]
            yield (
                f"{names[k]} is {values[k, rows[0]]:g} in {study.name(rows[:1])}"
                + f", and as far out in {study.name(rows[1:])}" * (len(rows) > 1)
                + f". The others run from {np.nanmin(others):g} to {np.nanmax(others):g}. Check "
                "for a slip, or take logs: one such value can spoil a model."
            )

    suspects = np.flatnonzero((is_code | is_wild).any(axis=1)).tolist()
    return list(islice((text for k in suspects for text in findings(k)), _MOST_FINDINGS))


def _are_wild(values: np.ndarray) -> np.ndarray:
    """Of values (k, n) with gaps: the few at either end that lie beyond a wide empty stretch."""
    ordered = np.sort(values)
    counts = np.isfinite(values).sum(axis=1, keepdims=True)
    few = np.maximum(1, _WILD_SHARE * counts).astype(np.intp)
    steps = np.minimum(np.arange(few.max() + 1), few)
    lows, highs = (np.take_along_axis(ordered, at, 1) for at in (steps, counts - 1 - steps))
    is_wild = np.zeros(values.shape, dtype=bool)
    for sign, ends, far_end in (1, highs, lows[:, -1:]), (-1, -lows, -highs[:, -1:]):
        spans = ends[:, 1:] - far_end
        is_gap = (ends[:, :-1] - ends[:, 1:] > _WILD_GAP * spans) & (spans > 0)
        is_wild |= sign * values >= np.where(is_gap, ends[:, :-1], np.inf).min(axis=1)[:, None]
    return is_wild & (counts >= _FEWEST_ROWS)


def _codes(
    study: Study, name: str, values: np.ndarray, is_code: np.ndarray, is_plink: bool
) -> Iterator[str]:
    """Beside genotypes, PLINK's code is suspect wherever it lies."""
    others = values[~is_code & ~np.isnan(values)]
    low, high = (others.min(), others.max()) if len(others) else (0, 0)
    for code in np.unique(values[is_code]):
        rows = np.flatnonzero(values == code)
        start, where = f"{name} has {len(rows)} value(s) of {code:.0f}", f"See {study.name(rows)}."
        if code == _PLINK_CODE and is_plink:
            yield (
                f"{start}, PLINK's code for missing, which are used as numbers. Replace them by "
                f"NaN, or read the file with Genotypes.phenotypes(). {where}"
            )
        elif low < high and (code < 0 <= low or max(low - code, code - high) > high - low):
            yield (
                f"{start}, far from the others ({low:g} to {high:g}). They are used as they are: "
                f"if {code:.0f} means missing, remove them. {where}"
            )


def many_copies(study: Study) -> str | None:
    """Survey weights are often rounded, and would then pass for a far larger sample."""
    weights = study.given_weights
    if weights is None or weights.mean() <= _SUSPECT_MEAN_COPIES or not are_counts(weights):
        return None
    return (
        f"sample_weight holds whole numbers, which count copies: these {len(weights):,} rows "
        f"stand for {weights.sum():,.0f}, and the fit shrinks that much less. If the weights "
        "are only relative, divide them by their mean."
    )


def dates(study: Study) -> str | None:
    """Times of follow-up start near 0. Years, 20170828 and a spreadsheet's 42975 do not."""
    times = study.times
    if times is None or times.min() < max(_FIRST_YEAR, np.ptp(times)):
        return None
    return (
        f"The times run from {times.min():.10g} to {times.max():.10g}, and look like dates. Give "
        "the time since each sample's own start, such as the days from diagnosis."
    )


def leaks(study: Study, models: Sequence[Model], n_classes: int) -> str | None:
    """A feature that nearly equals the target, as another endpoint in a merged table does."""
    if study.genotypes is not None:
        return None
    for trait, model in enumerate(models[:_TRAITS_EXAMINED]):
        sizes = np.abs(model.effects).max(axis=0, initial=0)
        if model.profile is None or not len(sizes) or study.measured(trait).sum() < _FEWEST_ROWS:
            continue
        count = min(len(sizes), _FEATURES_EXAMINED)
        columns = model.linear.columns[np.sort(np.argpartition(sizes, -count)[-count:])]
        rows = np.flatnonzero(study.measured(trait))
        rows = rows[:: 1 + len(rows) // _ROWS_EXAMINED]
        block = read_block(study.source.subset(columns), slice(None), rows).T
        y = study.response(trait)[rows]
        if n_classes or study.times is not None:
            likeness = _told_apart(block, np.unique(y, return_inverse=True)[1])
            is_flag = (block * (block - 1) * (block - 2) == 0).all(axis=1) & (
                study.times is not None
            )
            is_leak = likeness > np.where(is_flag, _NEARLY_EQUAL_FLAGS, _NEARLY_EQUAL)
        else:
            is_leak = np.zeros(count, dtype=bool)
        if not n_classes:
            numbers = y.astype(np.float64) if study.times is None else study.times[rows]
            is_leak |= _rank_correlations(block, numbers) > _NEARLY_EQUAL
        if is_leak.any():
            names = study.names_of(columns[is_leak])
            shown = examples(study.schema.screened[columns[is_leak]] if names is None else names)
            return (
                f"{study.schema.about_trait(trait)}The feature(s) {shown} nearly equal the target. "
                "Leave out whatever is another record of the outcome, or is not known before it."
            )
    return None


def _rank_correlations(block: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(k,), without their signs. Ranks see through logs and other units. A gap is a middle rank."""
    ranks = np.array([_ranks(values) for values in (*block, y)])
    ranks /= np.linalg.norm(ranks, axis=1, keepdims=True)
    return (
        np.abs(ranks[:-1] @ ranks[-1])
        / np.sqrt(np.isfinite(block).mean(axis=1))
        * (np.isfinite(block).sum(axis=1) >= _FEWEST_ROWS)
    )


def _ranks(values: np.ndarray) -> np.ndarray:
    """Centred, with their mean for ties and 0 for a gap."""
    ordered = np.sort(values[values == values])
    doubled = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
    return np.where(values == values, doubled - len(ordered), 0) / 2


def _told_apart(block: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(k,): each column's correlation with its classes' means."""
    centred = np.nan_to_num(
        block - np.nansum(block, 1)[:, None] / np.isfinite(block).sum(1)[:, None]
    )
    between = [(np.bincount(classes, own) ** 2 / np.bincount(classes)).sum() for own in centred]
    return np.sqrt(between / (centred**2).sum(axis=1))


def left_out(study: Study) -> str | None:
    """Whether the rows that lack a value differ in their outcome from those that were fitted."""
    if study.every_y is None:
        return None
    every_y, is_used = study.every_y
    for column in range(min(every_y.shape[1], _TRAITS_EXAMINED)):
        is_known = every_y[:, column] == every_y[:, column]
        values, is_out = every_y[is_known, column], ~is_used[is_known]
        if is_out.all() or not is_out.any():
            continue
        texts = np.array([str(plain_label(value)) for value in values])
        labels = np.unique(texts).tolist()
        start = f"The {is_out.sum():,} samples that were left out differ in their outcome: "
        end = "So the model is biased. Fill in what they lack, or do without that column."
        if len(labels) > _MOST_CATEGORIES and not any(isinstance(own, str) for own in values):
            numbers = values.astype(np.float64)
            if _p_value(_ranks(numbers), is_out) < _SELECTION_P:
                medians = np.median(numbers[is_out]), np.median(numbers[~is_out])
                return (
                    start + "its median is {:.4g}, and the others' {:.4g}. ".format(*medians) + end
                )
            continue
        for label in labels:
            has = texts == label
            shares = has[is_out].mean(), has[~is_out].mean()
            if shares[0] > shares[1] and _p_value(has, is_out) < _SELECTION_P / len(labels):
                if study.times is not None and column == 1:
                    codes = study.schema.reading.get("event_codes", {})
                    is_event = codes.get(label.casefold(), label == "1")
                    label = "the event" if is_event else "a censored time"
                    end += " A censored sample needs its time of last follow-up."
                else:
                    label = repr(label)
                return (
                    start
                    + f"{shares[0]:.0%} have {label}, and {shares[1]:.0%} of the others. {end}"
                )
    return None


def _p_value(values: np.ndarray, is_out: np.ndarray) -> float:
    """That a random choice of as many rows has a mean as far from that of all. It is two-sided."""
    n, m = len(values), is_out.sum()
    excess = abs(values[is_out].sum() - m * values.mean()) - 0.5
    return 2 * ndtr(-excess / np.sqrt(values.var() * m * (n - m) / (n - 1))) if m > 2 else 1.0
