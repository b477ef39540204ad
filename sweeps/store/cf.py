"""Write units and categories so that readers of the CF conventions, such as xarray, accept them.

CF, the Climate and Forecast metadata conventions, gives meanings to an array's attributes. It reads
"since" in `units` as the start of a calendar, and allows only a few characters in the names of
categories. What it cannot hold stays beside it as typed, in `original_units` and `flag_labels`.
"""

from __future__ import annotations

import datetime as dt
import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

ORIGINAL_UNITS = "original_units"
# Units that really do count from a date, such as "days since 2001-01-01".
_DATED = re.compile(r"(?:days|hours|minutes|seconds) since (\d{4}-\d\d-\d\d(?:[ T][\d:]{5,8})?)")
# The years that NumPy's dates can hold at their finest resolution.
_YEARS = range(1678, 2262)
# Words for signs. Without them, the classes "N < 5" and "N > 5" would get the same name.
_SIGNS = {
    "<=": "le",
    ">=": "ge",
    "≤": "le",
    "≥": "ge",
    "≠": "ne",
    "<": "lt",
    ">": "gt",
    "=": "eq",
    "×": "times",
    "%": "percent",
}


def as_stored(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return an array's attributes with units that no reader mistakes for dates.

    xarray takes any units with "since" for dates, and refuses the whole file if they are not.

    >>> as_stored({"units": "years since fire"})
    {'units': 'years after fire', 'original_units': 'years since fire'}
    """
    units = attrs.get("units")
    if not isinstance(units, str) or "since" not in units or _counts_from_a_date(units):
        return dict(attrs)
    return {**attrs, "units": units.replace("since", "after"), ORIGINAL_UNITS: units}


def as_typed(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a stored array's attributes with its units as the model or the study gave them."""
    typed = dict(attrs)
    if ORIGINAL_UNITS in typed:
        typed["units"] = typed.pop(ORIGINAL_UNITS)
    return typed


def _counts_from_a_date(units: str) -> bool:
    """Return whether xarray can turn values with these units into dates."""
    dated = _DATED.fullmatch(units)
    try:
        return dated is not None and dt.datetime.fromisoformat(dated[1]).year in _YEARS
    except ValueError:
        return False


def flags(labels: Sequence[str], codes: Sequence[int] | None = None) -> dict[str, Any]:
    """Return CF's attributes for categories, and the labels as they were written.

    `valid_min` marks the −1 of a point without a value as missing. A `_FillValue` would make xarray
    turn the codes into floats, and earlier releases need one label for each of `flag_values`.
    """
    return {
        "flag_values": list(range(len(labels)) if codes is None else codes),
        "flag_meanings": flag_meanings(labels),
        "flag_labels": list(labels),
        "valid_min": 0,
    }


def flag_meanings(labels: Iterable[str]) -> str:
    """Return a word of its own for each label, in the characters that CF 3.5 allows.

    >>> flag_meanings(["open wood", "`m` must be ≥ 0", "Fagus sylvática", "open/wood"])
    'open_wood m_must_be_ge_0 Fagus_sylvatica open_wood_2'
    """
    words: dict[str, None] = {}
    for label in labels:
        word = stem = _word(label)
        repeat = 1
        while word in words:
            repeat += 1
            word = f"{stem}_{repeat}"
        words[word] = None
    return " ".join(words)


@functools.lru_cache(maxsize=4096)
def _word(label: str) -> str:
    """Return a label as one word of ASCII characters."""
    for sign, name in _SIGNS.items():
        label = label.replace(sign, f" {name} ")
    spelt = "".join(map(_in_ascii, unicodedata.normalize("NFKD", label.replace("−", "-"))))
    return "_".join(re.findall(r"[A-Za-z0-9_.+@-]+", spelt)) or "unnamed"


def _in_ascii(character: str) -> str:
    """Return a Greek letter's name, another script's code point, and nothing for an accent."""
    if unicodedata.combining(character):
        return ""
    if character.isascii() or not character.isalnum():
        return character
    name = unicodedata.name(character, "")
    return name.split()[-1].lower() if name.startswith("GREEK") else f"u{ord(character):04x}"
