"""One feature's name, as different programs spell it, and a model's features among new names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.plans import Clash, FeatureMatch

# Only Ensembl's and RefSeq's suffixes are versions. That of `AT1G01010.2` is another transcript.
_VERSIONED = re.compile(r"(?P<stable>ENS[A-Z]*R?\d+|[NX][MRP]_\d+)\.\d+(?P<copy>_PAR_Y)?")
_DECIMAL = re.compile(r"\d+\.\d+")
_PLAIN_NUMBER = re.compile(r"(?P<start>X?-?)(?P<number>\d+\.\d+)")
_DIGITS = 15  # significant ones, that R and spreadsheets write. Python writes up to 17.
_TRUNCATING = Context(prec=_DIGITS, rounding=ROUND_DOWN)
_START_OF_R_NAME = re.compile(r"[^\W\d_]|\.(?!\d)")
_NUMBERED_REPEAT = re.compile(r"(?P<first>.+)#(?P<number>\d+)")


@dataclass(frozen=True)
class _Spelling:
    forms: Callable[[Sequence[str]], list[str]]  # in which the names are compared
    # One of two names must be in that form already. R makes `CD4.` of both `CD4+` and `CD4-`.
    is_one_way: bool = False


def match_features(
    features: Sequence[str], names: Sequence[str], known: Sequence[int] | None = None
) -> FeatureMatch:
    """Where each of a model's `features` is among new `names`.

    `known` has the position of each feature that needs no other spelling, and -1 for the others.
    By default those are the exact matches.
    """
    if known is None:
        position_of = {name: position for position, name in enumerate(names)}
        known = [position_of.get(feature, -1) for feature in features]
    positions = np.array(known, dtype=np.intp)
    is_free = np.ones(len(names), dtype=bool)
    is_free[positions[positions >= 0]] = False

    respelled = []
    clashes = {}
    for spelling in _SPELLINGS:
        if (positions >= 0).all() or not is_free.any():
            break
        their_groups = _by_form(spelling, names)
        for form, ours in _by_form(spelling, features).items():
            theirs = their_groups.get(form, [])
            unmatched = [feature for feature in ours if positions[feature] < 0]
            if not unmatched or not any(is_free[position] for position in theirs):
                continue
            clash = Clash(features=[features[k] for k in ours], names=[names[k] for k in theirs])
            if spelling.is_one_way and form not in _rounded([*clash.features, *clash.names]):
                continue
            if len(ours) > 1 or len(theirs) > 1:
                clashes[unmatched[0]] = clash
                continue
            positions[ours[0]] = theirs[0]
            is_free[theirs[0]] = False
            respelled.append(ours[0])
    unsettled = [clash for feature, clash in clashes.items() if positions[feature] < 0]
    return FeatureMatch(positions=positions, respelled=sorted(respelled), clashes=unsettled)


def report_spellings(
    match: FeatureMatch, features: Sequence[str], names: Sequence[str], owner: str
) -> None:
    """Refuse a match that is not one to one, and note one that is. `owner` has the `names`."""
    if match.clashes:
        clash = match.clashes[0]
        raise ValueError(
            f"{owner} spells the features' names another way, and they do not match one to one: "
            f"it has {examples(clash.names)} where the model has {examples(clash.features)}. They "
            "differ only in a version suffix, in punctuation or in rounding. Name them as the "
            "model does."
        )
    if match.respelled:
        first = match.respelled[0]
        warn(
            f"{owner} spells {len(match.respelled):,} feature name(s) another way: its "
            f"{names[match.positions[first]]!r} is taken as the model's {features[first]!r}."
        )


def _by_form(spelling: _Spelling, names: Sequence[str]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for position, form in enumerate(spelling.forms(names)):
        if names[position]:
            positions[form].append(position)
    return positions


def _without_versions(names: Sequence[str]) -> list[str]:
    forms = []
    for name in names:
        versioned = _VERSIONED.fullmatch(name)
        forms.append(versioned["stable"] + (versioned["copy"] or "") if versioned else name)
    return forms


def _rounded(names: Sequence[str]) -> list[str]:
    """As R writes a number."""
    return [_shortened(name, lambda text: float(f"{float(text):.{_DIGITS}g}")) for name in names]


def _truncated(names: Sequence[str]) -> list[str]:
    """As a spreadsheet reads one."""
    return [
        _shortened(name, lambda text: float(_TRUNCATING.create_decimal(text))) for name in names
    ]


def _shortened(name: str, shorten: Callable[[str], float]) -> str:
    """With fewer digits. Inside a word only long numbers change, as `bin1.10` is not `bin1.1`."""
    if "." not in name:
        return name

    def short_text(number: str) -> str:
        return np.format_float_positional(shorten(number), trim="-")

    plain = _PLAIN_NUMBER.fullmatch(name)
    if plain:
        return plain["start"] + short_text(plain["number"])
    return _DECIMAL.sub(
        lambda number: short_text(number[0]) if len(number[0]) > _DIGITS else number[0], name
    )


def _as_r_has_them(names: Sequence[str]) -> list[str]:
    """R's `make.names`: `X1100` for `1100`, `HLA.A` for `HLA-A`, and `A.1` for a second `A`."""
    every_name = set(names)
    forms = []
    for name in _rounded(names):
        repeat = _NUMBERED_REPEAT.fullmatch(name)
        if repeat and repeat["first"] in every_name:
            name = f"{repeat['first']}.{int(repeat['number']) - 1}"
        if not _START_OF_R_NAME.match(name):
            name = f"X{name}"
        forms.append(re.sub(r"\W", ".", name))
    return forms


# In order of preference.
_SPELLINGS = (
    _Spelling(_without_versions),
    _Spelling(_rounded),
    _Spelling(_truncated),
    _Spelling(_as_r_has_them, is_one_way=True),
)
