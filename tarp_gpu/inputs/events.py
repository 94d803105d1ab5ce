"""Which of the values that people write mean that the event happened."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.cells import spell
from tarp_gpu.readers.headings import bare

# As `bare` spells them.
_EVENT_WORDS = {
    *("true", "t", "yes", "y", "event", "failed", "failure", "uncensored"),
    *("dead", "deceased", "died", "death", "expired"),
    *("relapse", "relapsed", "recurred", "recurrence", "recurredprogressed"),
    *("progressed", "progression"),
}
_CENSORED_WORDS = {
    *("false", "f", "no", "n", "noevent", "eventfree", "censored", "censor"),
    *("alive", "living", "survived"),
    *("diseasefree", "relapsefree", "recurrencefree", "progressionfree"),
    *("norelapse", "norecurrence", "noprogression"),
}
_CODE_AND_LABEL = re.compile(r"([01])\s*:(.*)")  # cBioPortal's, as in 1:DECEASED
_FLAGS = {"0", "1", "2", "true", "false", "t", "f", "yes", "no", "y", "n"}
# Under such a heading a flag may well mark the rows without an event, as CDISC's CNSR does.
_INVERTED_HEADING = re.compile(
    r".*(cens(or|$|flag|ind|stat|code)|cnsr|alive|living|survived|free($|flag|ind|stat|code)).*"
)


class Events(NamedTuple):
    happened: np.ndarray  # (n,) booleans
    note: str  # which value was taken as the event
    codes: dict[str, bool]  # whether each value, in lower case, is the event
    is_plain: bool  # whether they are booleans or 0 and 1, which hardly need the note


class AmbiguousEventsError(ValueError):
    """Its reader can add how to state the event."""


def decode_events(
    values: np.ndarray, name: str, heading: str = "", known: Mapping[str, bool] = {}
) -> Events:
    """For values (n,) without a gap. `name` is for messages, and `heading` is a file's.

    A model's `known` codes are used if they have all the values.
    """
    spellings = np.array([spell(value) for value in values.tolist()])
    distinct = sorted(set(spellings.tolist()))
    folded = {text.casefold() for text in distinct}
    if folded <= set(known):
        events = stated_events(values, [text for text in known if known[text]], name)
        return events._replace(is_plain=True)
    if len(folded) > 2:
        raise AmbiguousEventsError(
            f"{name} has {len(distinct)} values, {examples(distinct)}, where an event has two."
        )
    if folded <= _FLAGS and _INVERTED_HEADING.fullmatch(bare(heading)):
        raise AmbiguousEventsError(f"{name} may, by its heading, mark the rows without the event.")

    meanings = {text: _is_event(text, folded) for text in distinct}
    if None in meanings.values() or len(set(meanings.values())) < len(folded):
        raise AmbiguousEventsError(f"{name} has {examples(distinct)}, and the event is not clear.")
    events = stated_events(values, [text for text in distinct if meanings[text]], name)
    return events._replace(is_plain=folded <= {"0", "1", "true", "false"})


def stated_events(values: np.ndarray, event_values: list[str], name: str) -> Events:
    """Any other value means censored. Letter case does not matter."""
    spellings = [spell(value) for value in values.tolist()]
    wanted = {text.casefold() for text in event_values}
    happened = np.array([text.casefold() in wanted for text in spellings], dtype=bool)
    meanings = []
    for is_event, meaning in ((True, "the event"), (False, "censored")):
        texts = sorted(set(np.array(spellings)[happened == is_event].tolist()))
        if texts:
            meanings.append(f"{examples(texts)} as {meaning}")
    codes = {text.casefold(): text.casefold() in wanted for text in sorted(set(spellings))}
    return Events(
        happened, f"{name} is read with {', and '.join(meanings)}.", codes, is_plain=False
    )


def _is_event(text: str, column: set[str]) -> bool | None:
    """None if it cannot be told. `column` has all the values, in lower case."""
    if "2" in column:  # R's coding
        return {"1": False, "2": True}.get(text)
    if text in ("0", "1"):
        return text == "1"
    labelled = _CODE_AND_LABEL.fullmatch(text)
    word = bare(labelled[2] if labelled else text)
    by_word = None
    if word in _EVENT_WORDS | _CENSORED_WORDS:
        by_word = word in _EVENT_WORDS
    if labelled is None:
        return by_word
    by_code = labelled[1] == "1"
    return by_code if by_word in (None, by_code) else None
