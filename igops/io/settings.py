"""The settings that describe a system, from a TOML file or from the text of command-line options."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import InputError
from igops.io.formats import check_file, named_variable, open_file
from igops.io.formats.text import read_text
from igops.io.formats.variable import parsing
from igops.io.ranges import listed
from igops.io.readers import split_variable
from igops.io.recording import stored_indices
from igops.io.srs import parse_resources

GRID_KEYS = ("subcarrier_spacing", "fft_size", "cyclic_prefix", "fine_factors", "users_per_root")
KEYS = (
    *("array", "spacing", "polarizations", "users", "subcarriers", "subcarrier_order"),
    *GRID_KEYS,
    *("pilots", "pilot_axes", "srs"),
)
SRS_KEYS = ("comb", "comb_offset", "cyclic_shift", "group", "sequence")
SOUNDING_KEYS = ("resource", "first_slot")
_MOST_SUBCARRIERS = 1 << 20
_NUMBERS_ONLY = r"[-+0-9.,:/\s]*"


def _check_keys(table: Mapping[str, Any], known: Collection[str], elsewhere: Mapping[str, str]) -> None:
    for key in table:
        if key in elsewhere:
            raise InputError(f"The key {key!r} is in the wrong place. Move it {elsewhere[key]}.")
        if key not in known:
            nearest = difflib.get_close_matches(key.lower(), known, 1, 0)[0]
            raise InputError(f"Unknown key {key!r}. The nearest known one is {nearest!r}.")


def read_settings(path: Path) -> dict[str, Any]:
    """Return the settings in a TOML file, with the paths in it taken from the file's folder."""
    check_file(path)
    with parsing(path):
        text = read_text(path)
    try:
        # Text copied from a web page has no-break spaces, which look the same and are not TOML.
        settings = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
        _check_keys(settings, KEYS, dict.fromkeys(SRS_KEYS, "under [srs]"))
        for key, value in settings.items():
            if key == "srs" and not isinstance(value, dict):
                raise InputError("srs must be a table: a line [srs], then comb = 4.")
            if key != "srs" and isinstance(value, dict):
                raise InputError(f"{key} is not a table. Write it on one line, as {key} = ...")
        srs = settings.get("srs", {})
        _check_keys(srs, (*SRS_KEYS, *SOUNDING_KEYS), dict.fromkeys(KEYS, "above [srs]"))
        if any(key in srs for key in SOUNDING_KEYS):
            srs["resource"] = parse_resources(srs.get("resource"))
        return parse_settings(settings, path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _numbers(name: str, value: Any, kind: type, counts: Collection[int], example: str) -> tuple[Any, ...]:
    """Return the numbers in a list, or in text such as ``8x16`` or ``0.8,0.5``."""
    items = value if isinstance(value, list | tuple) else [value]
    try:
        if isinstance(value, str):
            items = [kind(word) for word in re.split(r"\s*[x×*,]\s*|\s+", value.strip(" ()[]").lower())]
        if len(items) in counts and all(type(item) in (int, kind) and 0 < item < np.inf for item in items):
            return tuple(items)
    except ValueError:
        pass
    raise InputError(f"{name} is {value!r}, and must be {example}.")


def _subcarriers(value: Any, folder: Path) -> int | Array:
    """Return a count, or the indices in a list, in ranges such as ``-60..-1,1..60``, or in a file."""
    if isinstance(value, list) and all(type(item) is int for item in value):
        return np.array(value)
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[0-9]+\s*", value):
        value = int(value)
    if not isinstance(value, str):
        if whole_number("subcarriers", value) > _MOST_SUBCARRIERS:
            raise InputError(f"subcarriers is {value}. Give at most {_MOST_SUBCARRIERS}.")
        return int(value)
    if (indices := listed(value)) is not None:
        return indices
    if re.fullmatch(_NUMBERS_ONLY, value) or not split_variable(folder / value)[0].is_file():
        raise InputError(
            f"subcarriers is {value!r}. Give a count, rising ranges FIRST..LAST/STEP such as -60..-1,1..60, "
            "or an existing file of indices."
        )
    file, name = split_variable(folder / value)
    contents = open_file(file)
    only = next(iter(contents.variables)) if len(contents.variables) == 1 else "subcarriers"
    return stored_indices(named_variable(contents, name or only))


def parse_settings(settings: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Turn settings, as text or as TOML values, into Python values. Those that are None are dropped."""
    parsed = {key: value for key, value in settings.items() if value is not None}
    for key, value in list(parsed.items()):
        if key in ("users", "polarizations", "fft_size", "cyclic_prefix", "users_per_root"):
            whole_number(key, value)
        elif key in ("pilots", "pilot_axes", "subcarrier_order") and not isinstance(value, str):
            raise InputError(f"{key} must be text in quotes, not {value!r}.")
        elif key == "array":
            parsed[key] = _numbers(key, value, int, [2], "rows x columns, such as 8x16")
        elif key == "spacing":
            spacing = _numbers(key, value, float, [1, 2], "in wavelengths: 0.5, or vertical,horizontal")
            parsed[key] = (spacing[0], spacing[-1])
            if isinstance(value, str) and re.fullmatch(r"\d,\d+", value.strip()):
                raise InputError(f"spacing is {value!r}, which is ambiguous. Write decimal points: 1.0,0.5.")
        elif key == "fine_factors":
            factors = _numbers(key, value, int, [1, 3], "one whole number or three, such as 2,2,2")
            parsed[key] = factors * (3 // len(factors))
        elif key == "subcarrier_spacing":
            if type(value) not in (int, float) or not value >= 1000:
                raise InputError(f"subcarrier_spacing is {value!r}, and must be in hertz, such as 30000.")
        elif key == "subcarriers":
            parsed[key] = _subcarriers(value, folder)
            if isinstance(value, str) and not re.fullmatch(_NUMBERS_ONLY, value):
                parsed["subcarrier_file"] = folder / value  # which no output may replace
        elif key == "pilots":
            parsed[key] = folder / Path(value).expanduser()
    return parsed
