"""One feature's name, as different programs spell it, and a model's features among new names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from decimal import ROUND_DOWN, Context

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.guessing.spellings import Spelling
from tarp_gpu.readers.plans import Clash, FeatureMatch

# Only Ensembl's and RefSeq's suffixes are versions. That of `AT1G01010.2` is another transcript.
_VERSIONED = re.compile(r"(?P<stable>ENS[A-Z]*R?\d+|[NX][MRP]_\d+)\.\d+(?P<copy>_PAR_Y)?")
_DECIMAL = re.compile(r"\d+\.\d+")
_PLAIN_NUMBER = re.compile(r"(?P<start>X?-?)(?P<number>\d+\.\d+)")
_DIGITS = 15  # significant ones, that R and spreadsheets write. Python writes up to 17.
_TRUNCATING = Context(prec=_DIGITS, rounding=ROUND_DOWN)
_START_OF_R_NAME = re.compile(r"[^\W\d_]|\.(?!\d)")
_NUMBERED_REPEAT = re.compile(r"(?P<first>.+)#(?P<number>\d+)")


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

    our_names = _with_repeats_as_in_r(features)
    their_names = _with_repeats_as_in_r(names)
    respelled = []
    clashes = {}
    for spelling in _SPELLINGS:
        wanted = {spelling(our_names[feature]) for feature in np.flatnonzero(positions < 0)}
        if not wanted:
            break
        shared = wanted & {spelling(their_names[position]) for position in np.flatnonzero(is_free)}
        if not shared:
            continue
        our_groups = _by_form(spelling, our_names)
        their_groups = _by_form(spelling, their_names)
        for form in shared & our_groups.keys() & their_groups.keys():
            ours = our_groups[form]
            theirs = their_groups[form]
            alike = [our_names[k] for k in ours] + [their_names[k] for k in theirs]
            # One of the names must be R's own, as R makes `CD4.` of both `CD4+` and `CD4-`.
            if spelling is _as_r_has_it and form not in map(_rounded, alike):
                continue
            if len(alike) > 2:
                unmatched = next(feature for feature in ours if positions[feature] < 0)
                clashes[unmatched] = Clash(
                    features=[features[k] for k in ours], names=[names[k] for k in theirs]
                )
                continue
            positions[ours[0]] = theirs[0]
            is_free[theirs[0]] = False
            respelled.append(ours[0])
    unsettled = [clashes[feature] for feature in sorted(clashes) if positions[feature] < 0]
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


def _by_form(spelling: Spelling, names: Sequence[str]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for position, name in enumerate(names):
        if name:
            positions[spelling(name)].append(position)
    return positions


def _with_repeats_as_in_r(names: Sequence[str]) -> list[str]:
    """The second `A`, which `number_repeats` calls `A#2`, is `A.1` in R and in pandas."""
    every_name = set(names)
    renamed = []
    for name in names:
        repeat = _NUMBERED_REPEAT.fullmatch(name) if "#" in name else None
        if repeat and repeat["first"] in every_name:
            name = f"{repeat['first']}.{int(repeat['number']) - 1}"
        renamed.append(name)
    return renamed


def _without_version(name: str) -> str:
    versioned = _VERSIONED.fullmatch(name)
    if versioned is None:
        return name
    return versioned["stable"] + (versioned["copy"] or "")


def _rounded(name: str) -> str:
    """As R writes a number."""
    return _shortened(name, lambda text: float(f"{float(text):.{_DIGITS}g}"))


def _truncated(name: str) -> str:
    """As a spreadsheet reads one."""
    return _shortened(name, lambda text: float(_TRUNCATING.create_decimal(text)))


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


def _as_r_has_it(name: str) -> str:
    """R's `make.names`: `X1100` for `1100`, and `HLA.A` for `HLA-A`."""
    name = _rounded(name)
    if not _START_OF_R_NAME.match(name):
        name = f"X{name}"
    return re.sub(r"\W", ".", name)


# In order of preference.
_SPELLINGS: tuple[Spelling, ...] = (_without_version, _rounded, _truncated, _as_r_has_it)
