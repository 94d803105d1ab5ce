"""Which way round a table is."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from tarp_gpu.messages import warn
from tarp_gpu.readers.cells import is_value
from tarp_gpu.readers.guessing.feature_names import count_features, find_feature_column
from tarp_gpu.readers.guessing.name_columns import asked_column, candidate_names, likely_names
from tarp_gpu.readers.guessing.spellings import shared_names
from tarp_gpu.readers.headings import bare, fold
from tarp_gpu.readers.samples import parts_of_names
from tarp_gpu.readers.table import Table

_SAMPLED_NAMES = 100  # of a model's features, that show whether they are numbers
_FEWEST_SAMPLES_ACROSS = 3  # A heading or two in common, such as the target's, is no list of them.
_SAMPLE_CORNERS = ("sample", "subject", "patient", "iid")  # how a heading above samples starts


class _Overlap(NamedTuple):
    """The names that a row or a column shares with a sheet.

    Words count first in a comparison, as gene numbers can match ages or plot numbers.
    """

    words: int
    names: int


def has_features_in_rows(
    table: Table,
    *,
    features: Sequence[str],
    as_fitted: bool | None,
    headings: Sequence[str],
    asked_id: str | None,
    sheet: Table | None,
    groups: str | None,
) -> bool:
    """For DATA. The evidence, best first, is:

    - the table's format;
    - where it names the `features` of a fitted model, whose own table was turned if `as_fitted`;
    - a header that has any of the `headings` that are asked for, or the column of `--id`;
    - where it names the samples of the first `sheet`;
    - a column that has the `headings`.

    Of the `headings`, only that of the `groups` may be above the sheet's names.
    """
    if table.conventions.features_in_rows is not None:
        in_rows = table.conventions.features_in_rows
        reason = "as its format has them"
    elif features:
        in_rows = _has_features_down(table, features, as_fitted)
        reason = "where the model's are named"
    elif _header_has_asked_column(table, headings, asked_id):
        return False
    elif sheet is not None:
        in_rows = _has_samples_across(table, sheet, [name for name in headings if name != groups])
        reason = f"since its header names the samples of {sheet.path}"
    else:
        in_rows = _has_names_down(table, headings)
        reason = "where the target is named"
    if in_rows and not as_fitted:
        warn(
            f"{table.path} is read with its features in rows, {reason}. "
            "If that is wrong, give --samples-in-rows."
        )
    return in_rows


def has_sample_in_each_column(sheet: Table, samples: Collection[str]) -> bool:
    """Whether a sheet is on its side, so that its header is where these samples are named."""
    headings = sheet.names[1:]
    n_across = len(shared_names(samples, headings)) if sheet.has_header else 0
    if n_across < min(2, len(set(samples))) or "iid" in map(bare, headings):
        return False
    candidates = candidate_names(sheet, taken=())
    n_down = max(len(shared_names(samples, texts)) for texts in candidates.values())
    is_wide_with_only_samples = n_across == len(headings) and n_across > len(sheet)
    if n_across <= n_down and not is_wide_with_only_samples:
        return False
    warn(f"{sheet.path} is read with a sample in each column.")
    return True


def _header_has_asked_column(table: Table, headings: Sequence[str], asked_id: str | None) -> bool:
    if any(map(table.has, headings)):
        return True
    # The first column holds names whichever way round the table is.
    return asked_column(table, asked_id) not in (None, 0)


def _has_names_down(table: Table, names: Sequence[str]) -> bool:
    """Whether more of these names are down a column than in the header."""
    if 2 * sum(map(table.has, names)) >= len(names):
        return False
    row_names = table.texts(find_feature_column(table, names))
    return count_features(names, row_names) > count_features(names, table.names)


def _has_features_down(table: Table, features: Sequence[str], as_fitted: bool | None) -> bool:
    """Numbered features may seem to be on both axes, as the samples can be numbered too."""
    if not all(name.isdecimal() for name in features[:_SAMPLED_NAMES]):
        return _has_names_down(table, features)
    row_names = table.texts(find_feature_column(table, features))
    n_down = count_features(features, row_names)
    n_across = count_features(features, table.names)
    if 2 * min(n_down, n_across) < max(n_down, n_across, 1):
        return n_down > n_across
    if bare(table.names[0]).startswith(_SAMPLE_CORNERS):
        return False

    only_down = _are_only_numbers(features, row_names)
    only_across = _are_only_numbers(features, table.names)
    if only_down == only_across or only_down == bool(as_fitted):
        return bool(as_fitted)
    if min(n_down, n_across) < len(features):
        return only_down
    raise ValueError(
        f"Both the rows and the columns of {table.path} are numbered like the model's features. "
        "Give --features-in-rows or --samples-in-rows."
    )


def _are_only_numbers(features: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the whole numbers among these names are the features, and no more."""
    return {name for name in map(fold, names) if name.isdecimal()} == set(features)


def _has_samples_across(table: Table, sheet: Table, headings: Sequence[str]) -> bool:
    """Whether a sheet's names are in the table's header, rather than down one of its columns."""
    sheet_lists = _lists_of_names(sheet, headings)
    corners = {sheet.names[0], table.names[0]}
    across = _best_overlap(set(table.names[1:]) - corners, sheet_lists)
    down = max(_best_overlap(set(texts) - corners, sheet_lists) for texts in likely_names(table))

    if not (across.names or down.names):
        if any(parts_of_names(table.names[1:], names) for names in sheet_lists[:1]):
            return True  # and the join then says so
        warn(
            f"{table.path} is read with its samples in rows. If its header names them, give "
            "--features-in-rows."
        )
    if across.names < _FEWEST_SAMPLES_ACROSS and down.names:
        return False
    if across.words and down.words:
        return across.names > down.names
    if across.words or down.words:
        return across.words > 0

    # Only numbers are shared, so one side must have at least twice as many as the other.
    if 2 * min(across.names, down.names) <= max(across.names, down.names):
        return across.names > down.names
    if bare(table.names[0]).startswith(_SAMPLE_CORNERS):
        return False
    raise ValueError(
        f"Both the rows and the columns of {table.path} are numbered like the samples of "
        f"{sheet.path}. Give --features-in-rows or --samples-in-rows."
    )


def _lists_of_names(sheet: Table, headings: Sequence[str]) -> list[list[str]]:
    """Each column that could name a sheet's samples, and its header if it may be on its side."""
    taken = sheet.find_present(headings)
    lists = list(candidate_names(sheet, taken).values())
    if not taken or not lists:
        lists.append(sheet.names)
    return lists


def _best_overlap(names: set[str], sheet_lists: list[list[str]]) -> _Overlap:
    overlaps = []
    for sheet_names in sheet_lists:
        shared = shared_names(names, sheet_names)
        n_words = sum(not is_value(name) for name in shared)
        overlaps.append(_Overlap(words=n_words, names=len(shared)))
    return max(overlaps)
