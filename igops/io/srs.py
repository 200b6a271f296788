"""The tables ``[[srs.resource]]`` of a system file, whose keys are the names of TS 38.331."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from igops.errors import InputError
from igops.mimo import SrsResource

_FIELDS = {field.name.replace("_", ""): field.name for field in fields(SrsResource)}
_GROUPS = ("resourcemapping", "freqhopping", "resourcetype", "periodic")  # which only hold other names
_IDLE = ("srsresourceid",)
_NUMBER = re.compile(r"(?:n|sl|ports?)?([0-9]+)")


def _entries(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each field of ``SrsResource`` that a table sets, however deep."""
    for key, value in table.items():
        name = re.sub(r"[-_](n[248]|p)(-r1[0-9])?$|-r1[0-9]$|[-_]", "", key.lower())
        if name in _GROUPS and isinstance(value, dict):
            yield from _entries(value)
        elif name in ("transmissioncomb", "periodicityandoffset") and isinstance(value, dict) and len(value) == 1:
            ((choice, inner),) = value.items()  # as in { n4 = { combOffset-n4 = 1 } } and { sl40 = 3 }
            yield from _entries({"transmissionComb" if name[0] == "t" else "periodicity": choice.removesuffix("-r17")})
            yield from _entries(inner if isinstance(inner, dict) else {"offset": inner})
        elif name in _FIELDS:
            number = _NUMBER.fullmatch(value.strip()) if isinstance(value, str) else None
            yield _FIELDS[name], int(number[1]) if number else value
        elif name == "periodicityandoffset":
            raise InputError(f"{key} is {value!r}. Write the period and the offset in slots, as {{ sl40 = 3 }}.")
        elif name not in _IDLE:
            nearest = _FIELDS[difflib.get_close_matches(name, _FIELDS, 1, 0)[0]]
            raise InputError(f"Unknown key {key!r}, or a wrong value. The nearest known one is {nearest!r}.")


def parse_resources(tables: Any) -> tuple[SrsResource, ...]:
    """Return a resource for each table."""
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("Begin each terminal's resource with a line [[srs.resource]], in double brackets.")
    resources = []
    for number, table in enumerate(tables):
        try:
            entries = list(_entries(table))
            if twice := [name for name, _ in entries if sum(name == other for other, _ in entries) > 1]:
                raise InputError(f"{twice[0]} is given twice. Keep one.")
            resources.append(SrsResource(**dict(entries)))
        except InputError as error:
            raise InputError(f"Resource {number}: {error}") from None
    return tuple(resources)
