"""The labels on the columns of an input, and how those of new data must match the fitted ones."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from tarp_gpu.inputs.devices import is_a, is_anndata
from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.guessing.feature_spellings import match_features, report_spellings
from tarp_gpu.sources.base import Source

_MAX_LISTED_NAMES = 5  # as in scikit-learn's own message
# A table that lacks most features, and has fewer than this, is more likely the wrong table.
_FEWEST_SHARED_NAMES = 4


def column_names(table: Any) -> np.ndarray | None:
    """A table's column labels, or None if it has none.

    The array has the dtype object if every label is text. Otherwise the labels are turned into a
    NumPy array of strings. `are_feature_names` tells the two apart.
    """
    if is_anndata(table):
        labels = list(table.var_names)
    elif is_a(table, "pyarrow", "Table"):
        labels = table.column_names
    elif _has_column_labels(table):
        labels = list(table.columns)
    else:
        return None
    if not labels:
        return None
    if all(isinstance(label, str) for label in labels):
        return np.array(labels, dtype=object)
    return np.array([str(label) for label in labels])


def _has_column_labels(table: Any) -> bool:
    if isinstance(table, Source):  # its `columns` are positions
        return False
    return getattr(table, "columns", None) is not None


def are_feature_names(names: np.ndarray | None) -> bool:
    """scikit-learn counts only text as names. Other labels are still checked against each other."""
    return names is not None and names.dtype == object


def find_features(
    fitted: np.ndarray | None,
    given: np.ndarray | None,
    owner: str,
    *,
    impute: bool,
    from_file: bool,
) -> np.ndarray | None:
    """Each fitted column's position in X, or -1. None if the columns go by position.

    Columns are found by name if some are spelled another way or, with `impute`, absent. Any other
    difference is refused, as scikit-learn's conventions require. The reader of a table
    `from_file` has already judged whether it has enough of the features.
    """
    if fitted is None or given is None or not _can_be_matched(fitted, given):
        check_names(fitted, given, "X", owner)
        return None
    features = fitted.tolist()
    names = given.tolist()
    match = match_features(features, names)
    n_absent = len(match.absent)
    if are_feature_names(fitted) != are_feature_names(given) and (n_absent or not match.respelled):
        check_names(fitted, given, "X", owner)
        return None

    report_spellings(match, features, names, "X")
    n_shared = len(features) - n_absent
    are_too_few = n_shared < min(n_absent, _FEWEST_SHARED_NAMES) and not from_file
    if are_too_few or not (n_absent or match.respelled):
        raise ValueError(_describe_mismatch(fitted, given, "X"))
    if n_absent and not impute:
        unmatched = np.delete(given, match.positions[match.positions >= 0])
        message = _describe_mismatch(fitted[match.absent], unmatched, "X")
        raise ValueError(f'{message}Pass missing="mean" to give absent ones their training means.')
    return match.positions


def _can_be_matched(fitted: np.ndarray, given: np.ndarray) -> bool:
    """Whether the labels differ, and each of them names one column."""
    if np.array_equal(fitted, given):
        return False
    for labels in (fitted, given):
        if len(set(labels)) < len(labels) or _count_columns(labels):
            return False
    return True


def _count_columns(labels: np.ndarray) -> bool:
    """Whether they are 0, 1, 2 and so on, as in a table that nobody labelled."""
    if are_feature_names(labels):
        return False
    return all(label == str(position) for position, label in enumerate(labels))


def check_names(
    fitted: np.ndarray | None, given: np.ndarray | None, argument: str, owner: str
) -> None:
    """Raise unless the columns of `argument` are labelled as they were in the fit of `owner`.

    If only one side has feature names, there is a warning instead. Each message starts with
    scikit-learn's words, which its tools look for.
    """
    only_one_is_named = are_feature_names(fitted) != are_feature_names(given)
    if only_one_is_named:
        _warn_of_unnamed_side(given, argument, owner)
    if fitted is None or given is None or np.array_equal(fitted, given):
        return
    # 1100 and "1100" head one column, so a change of order is refused even between those.
    if only_one_is_named and Counter(fitted) != Counter(given):
        return
    raise ValueError(_describe_mismatch(fitted, given, argument))


def _warn_of_unnamed_side(given: np.ndarray | None, argument: str, owner: str) -> None:
    if are_feature_names(given):
        warn(f"{argument} has feature names, but {owner} was fitted without feature names")
    else:
        warn(
            f"{argument} does not have valid feature names, but {owner} was fitted with "
            "feature names"
        )


def _describe_mismatch(fitted: np.ndarray, given: np.ndarray, argument: str) -> str:
    unseen = Counter(given) - Counter(fitted)
    missing = Counter(fitted) - Counter(given)
    message = "The feature names should match those that were passed during fit.\n"
    if unseen:
        message += "Feature names unseen at fit time:\n"
        message += _bullet_list(unseen)
    if missing:
        message += "Feature names seen at fit time, yet now missing:\n"
        message += _bullet_list(missing)
    if not unseen and not missing:
        message += "Feature names must be in the same order as they were in fit.\n"
        message += f"Out of place in {argument}: {examples(given[given != fitted])}."
    return message


def _bullet_list(names: Counter[str]) -> str:
    shown = sorted(names)[:_MAX_LISTED_NAMES]
    if len(names) > _MAX_LISTED_NAMES:
        shown.append("...")
    return "".join(f"- {name}\n" for name in shown)
