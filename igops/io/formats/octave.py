"""The text that a plain ``save`` writes in GNU Octave."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.formats.text import read_text
from igops.io.formats.variable import EMPTY, Contents, add_range, check_declared_size, damaged, in_memory, join_parts

VARIABLE_START = re.compile(r"^[ \t]*[#%][ \t]*name:[ \t]*(.*?)[ \t]*\n", re.MULTILINE)
_KEYWORD = re.compile(r"^[ \t]*[#%][ \t]*(\w+):[ \t]*(.*?)[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)
_STRING = re.compile(r"\s*[#%][ \t]*type:[ \t]*(?:global )?(?:sq_)?string\s*[#%][ \t]*elements:.*")
_LENGTH = re.compile(r"\s*[#%][ \t]*length:[ \t]*([0-9]+)[ \t]*\n")
_NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(matrix|scalar)|bool( matrix)?")


@dataclass
class _Record:
    """The lines from one ``# name:`` to the next. The members of a struct or a cell follow it as records."""

    name: str
    keywords: dict[str, str]
    body: str

    @property
    def type(self) -> str:
        return self.keywords["type"].removeprefix("global ")

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            count = int(self.keywords["ndims"])
            return tuple(int(size) for size in self.body.split(maxsplit=count)[:count])
        if self.type.endswith(("scalar", "bool")):
            return (1, 1)
        return int(self.keywords["rows"]), int(self.keywords["columns"])


def _records(text: str) -> Iterator[_Record]:
    start = VARIABLE_START.search(text)
    while start:
        rows, position = _rows_of_text(text, start.end())
        end = VARIABLE_START.search(text, position)
        lines = text[start.end() : end.start() if end else None]
        if rows is None:
            yield _Record(start[1], dict(_KEYWORD.findall(lines)), _COMMENT.sub("", lines))
        else:
            yield _Record(start[1], {"type": "string"}, ",".join(rows))
        start = end


def _rows_of_text(text: str, position: int) -> tuple[list[str] | None, int]:
    """Return the rows of a string, if one starts here, and where it ends. Its own lines may look like records."""
    if not (header := _STRING.match(text, position)):
        return None, position
    rows, position = [], header.end()
    while length := _LENGTH.match(text, position):
        row = text[length.end() : length.end() + int(length[1])]  # the length counts bytes
        rows.append(row.encode()[: int(length[1])].decode(errors="ignore"))
        position = length.end() + len(rows[-1])
    return rows, position


def _values(path: Path, name: str, record: _Record) -> Array:
    shape, parts = record.shape(), 2 if "complex" in record.type else 1
    check_declared_size(f"'{name}' in {path}", 8 * parts * math.prod(shape))
    text = record.body.translate(str.maketrans("(,)", "   ")) if parts == 2 else record.body
    words = re.sub(r"\bNA\b", "NaN", text).split()[int(record.keywords.get("ndims", 0)) :]
    if len(words) != parts * math.prod(shape):
        raise damaged(path, f"'{name}' declares {math.prod(shape):,} values and has {len(words) // parts:,}")
    values = np.array(words, np.float32 if "float" in record.type else np.float64)
    if parts == 2:
        values = join_parts(values[::2], values[1::2])
    # Octave writes a real matrix row by row, and anything with "ndims" in memory order.
    return values.reshape(shape, order="F" if "ndims" in record.keywords else "C")


def _add(contents: Contents, name: str, record: _Record, rest: Iterator[_Record]) -> None:
    def following() -> _Record:
        if (member := next(rest, None)) is None:
            raise damaged(contents.path, f"it ends inside '{name}'")
        return member

    if record.type == "scalar struct":
        for _ in range(int(record.keywords["length"])):
            member = following()
            _add(contents, f"{name}/{member.name}", member, rest)
    elif record.type in ("struct", "class"):  # each field is a cell with one element per struct
        for _ in range(int(record.keywords["length"])):
            member = following()
            count = math.prod(member.shape())
            for number in range(1, count + 1):
                prefix = name if count == 1 else f"{name}/{number}"
                _add(contents, f"{prefix}/{member.name}", following(), rest)
    elif record.type == "cell":
        count = math.prod(record.shape())
        for number in range(1, count + 1):
            _add(contents, name if count == 1 else f"{name}/{number}", following(), rest)
    elif _NUMERIC.fullmatch(record.type):
        contents.add(in_memory(contents.path, name, _values(contents.path, name, record)))
    elif record.type.endswith("range"):
        first, last, step = (float(word) for word in record.body.split()[:3])
        add_range(contents, name, first, step, (last - first) / step + 1 if step else last)
    elif record.type == "lazy_index":  # what find returns
        _add(contents, name, following(), rest)
    elif record.type.endswith("string"):
        contents.texts[name] = record.body.strip()
    else:
        contents.skipped[name] = EMPTY if record.type.startswith("null") else f"an Octave {record.type}"
        for _ in range(int(record.keywords.get("length", 0))):  # such as the variables that a function has captured
            _add(Contents(contents.path, ""), name, following(), rest)


def open_octave_text(path: Path) -> Contents:
    """Load every variable of an Octave text file."""
    text = read_text(path)
    # The last number may have lost digits, and would still parse.
    if not text.rstrip(" \t").endswith("\n"):
        raise damaged(path, "its last line has no end")
    contents, records = Contents(path, "Octave text"), _records(text)
    try:
        for record in records:
            _add(contents, record.name, record, records)
    except KeyError as error:
        raise damaged(path, f"a '# {error.args[0]}:' line is missing") from None
    if not (contents.variables or contents.skipped or contents.texts):
        raise InputError(f"{path} holds no variables. Save it again.")
    return contents
