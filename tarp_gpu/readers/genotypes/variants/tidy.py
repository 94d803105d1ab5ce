"""The tidy line: the one form in which variants are compared and remembered, whatever their file.

It has five fields with tabs between them. None is empty or holds white space.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

CHROMOSOME = 0
ID = 1
POSITION = 2
COUNTED = 3  # the allele whose copies are counted
OTHER = 4
N_FIELDS = 5

UNKNOWN_POSITION = b"0"

_BLANKS = re.compile(rb"[\0- ]+")  # spaces, and the control characters below them
_BLANK_BYTES = bytes(range(ord(" ") + 1))


def tidy_line(
    chromosome: bytes, name: bytes, position: bytes, counted: bytes, other: bytes
) -> bytes:
    """White space inside a field becomes "_", and an empty field becomes "."."""
    if not position.isdigit():
        position = _plain_position(position)
    fields = [chromosome, name, position, counted, other]
    if not all(fields) or _BLANKS.search(b"".join(fields)):
        fields = [_plain_field(field) for field in fields]
    return b"\t".join(fields) + b"\n"


def tidy_lines(variants: Sequence[Sequence[str]]) -> bytes:
    """The `tidy_line` of each variant's fields, made in one go if none needs tidying."""
    text = "\n".join([*map("\t".join, variants), ""]).encode()
    n_blanks = len(text) - len(text.translate(None, _BLANK_BYTES))
    has_only_separators = n_blanks == N_FIELDS * len(variants)
    positions = "".join([fields[POSITION] for fields in variants]).encode()
    if has_only_separators and positions.isdigit() and all(map(all, variants)):
        return text
    return b"".join(tidy_line(*map(str.encode, fields)) for fields in variants)


def _plain_field(field: bytes) -> bytes:
    return _BLANKS.sub(b"_", field.strip()) or b"."


def _plain_position(position: bytes) -> bytes:
    """A whole number in digits, as R writes 100000 as 1e+05. What is no number is unknown."""
    try:
        number = float(position)
    except ValueError:
        return UNKNOWN_POSITION
    if not math.isfinite(number):
        return UNKNOWN_POSITION
    if number.is_integer():
        return b"%d" % number
    return position
