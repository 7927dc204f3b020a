"""Adding to a value that is a number in decimal, written as Redis writes it.

A transaction that `goes_on` has these refusals' wording among its results, so it must not change.
"""

import re
from fractions import Fraction

from fides_bft.errors import CodedRejection

INTEGERS = range(-(2**63), 2**63)
INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")

NOT_AN_INTEGER = "not-an-integer", "the value is not an integer"
OVERFLOW = "overflow", "the result would not fit in a signed 64-bit integer"

_DIGITS, _PLACES = 50, 17
_FRACTION = re.compile(rb"[+-]?([0-9]{1,50}(\.[0-9]{0,50})?|\.[0-9]{1,50})([eE][+-]?[0-9]{1,3})?")


def add_integer(value: bytes | None, amount: int) -> int:
    if value is not None and not (INTEGER.fullmatch(value) and int(value) in INTEGERS):
        raise CodedRejection(*NOT_AN_INTEGER)
    if (total := int(value or 0) + amount) not in INTEGERS:
        raise CodedRejection(*OVERFLOW)
    return total


def add_fraction(value: bytes | None, amount: bytes) -> bytes:
    """Exactly, and then rounded, since processors' long floats differ."""
    terms = b"0" if value is None else value, amount
    if not all(map(_FRACTION.fullmatch, terms)):
        raise CodedRejection("not-a-float", "value is not a valid float")
    scaled: int = round(sum(Fraction(term.decode()) for term in terms) * 10**_PLACES)
    whole, part = divmod(abs(scaled), 10**_PLACES)
    if whole >= 10**_DIGITS:
        raise CodedRejection("too-many-digits", f"the result would have over {_DIGITS} digits")
    return (b"-" * (scaled < 0) + b"%d.%0*d" % (whole, _PLACES, part)).rstrip(b"0").rstrip(b".")
