"""A survival y: how long each row was followed, and whether that ended in the event."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.inputs.events import AmbiguousEventsError, decode_events
from tarp_gpu.inputs.fields import Field, as_floats, is_missing
from tarp_gpu.messages import examples, warn

_COLUMNS = ("time", "event")
_FORMS = (
    "y must be a structured array of an event and a time, as in scikit-survival, or a frame with "
    'the columns "time" and "event"'
)
_MOST_EVENT_CODES = 3  # a column with more numbers than this is not a status


class FollowUp(NamedTuple):
    times: np.ndarray  # (n,)
    events: np.ndarray  # (n,) booleans
    codes: dict[str, bool]  # as in `Events`


def as_time_and_event(y: Field) -> Field:
    """With just those two columns, in that order. A row that lacks one lacks both."""
    names = y.values.dtype.names
    if names is not None and y.values.ndim == 1 and len(names) == 2:
        labels = list(_time_and_event_fields(y.values))
        columns = [y.values[label] for label in labels]
        missing = is_missing(columns[0]) | is_missing(columns[1])
    else:
        places = _time_and_event_columns(y)
        assert y.columns is not None
        labels = y.columns[places].tolist()
        columns = [y.values[:, place] for place in places]
        missing = y.missing[:, places].any(axis=1)
    if columns[0].dtype.kind in "mM":
        raise ValueError(f"The time has the dtype {columns[0].dtype}. Give days, and not dates.")
    return replace(
        y,
        values=np.column_stack([column.astype(object) for column in columns]),
        missing=np.column_stack([missing, missing]),
        columns=np.array(labels, dtype=object),
    )


def _time_and_event_fields(y: np.ndarray) -> tuple[str, str]:
    """scikit-survival has the event first, unless the names or the types say otherwise."""
    first, second = y.dtype.names or ()
    is_named_otherwise = first.lower() == "time" or second.lower() == "event"
    if is_named_otherwise or y.dtype[second].kind == "b":
        return first, second
    return second, first


def _time_and_event_columns(y: Field) -> list[int]:
    if y.columns is None or y.values.ndim != 2:
        raise ValueError(f"{_FORMS}, but it is a plain array of shape {y.values.shape}.")
    headings = [heading.strip().lower() for heading in y.columns.tolist()]
    if any(headings.count(wanted) != 1 for wanted in _COLUMNS):
        raise ValueError(f"{_FORMS}, but it has {examples(y.columns)}.")
    return [headings.index(wanted) for wanted in _COLUMNS]


def read_follow_up(y: Field, known: Mapping[str, bool] = {}) -> FollowUp:
    """From what `as_time_and_event` gave. A fitted model's `known` codes settle a lone value."""
    empty_rows = y.rows[y.missing[:, 0]]
    if len(empty_rows):
        raise ValueError(
            f"y lacks a time or an event at row {empty_rows[0]}. A censored row needs its time of "
            f"last "
            "follow-up. Drop only the rows for which that is not known."
        )
    time_values, event_values = y.values.T
    time_name = f"The time {y.column_label(0)}"
    event_name = f"The event {y.column_label(1)}"
    reject_swap(time_values, event_values, time_name, event_name)

    try:
        times = as_floats(time_values)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{time_name} must hold numbers, such as days, and not dates: {error}."
        ) from error
    unusable = np.flatnonzero(~np.isfinite(times) | (times < 0))
    if len(unusable):
        raise ValueError(
            f"{time_name} is {times[unusable[0]]:g} at row {y.rows[unusable[0]]}, but a time "
            "cannot be negative or infinite."
        )

    try:
        is_lone = len(set(event_values.tolist())) == 1 and not y.from_file
        events = decode_events(event_values, event_name, known=known if is_lone else {})
    except AmbiguousEventsError as error:
        raise ValueError(
            f'{error} State it as True and False, as in status == "relapse".'
        ) from None
    if not events.is_plain:
        warn(events.note)
    return FollowUp(times, events.happened, events.codes)


def reject_swap(times: np.ndarray, events: np.ndarray, time_name: str, event_name: str) -> None:
    """For values (n,) of any type, without gaps."""
    distinct_events = set(events.tolist())
    are_numbers = not any(isinstance(value, str) for value in distinct_events)
    if are_numbers and len(set(times.tolist())) <= _MOST_EVENT_CODES < len(distinct_events):
        raise ValueError(
            f"The time and the event look swapped. {time_name} has only "
            f"{examples(sorted(set(times.tolist()), key=str))}. {event_name} has "
            f"{len(distinct_events)} different numbers."
        )
