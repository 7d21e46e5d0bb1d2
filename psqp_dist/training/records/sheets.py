"""Reads a run's table, also after a spreadsheet or an editor has saved it again."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from psqp_dist.training.disk.reading import Unreadable, read_text
from psqp_dist.training.learning.measures import ERROR, LOSS, VIOLATION

PLAIN = ("step", "loss", "violation", "stationarity", "lr")  # the first columns of metrics.csv
FIXED = (*PLAIN, ERROR, LOSS, VIOLATION)  # the columns whose names no problem chooses

_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# By the decimal mark: what may stand between groups of three digits.
_GROUPING = {".": "[, '’\u00a0\u202f]", ",": "[. '’\u00a0\u202f]"}


class Line(NamedTuple):
    """A row of figures, or a note of the user's, which has no step."""

    step: int | None
    cells: list[str]


@dataclass
class Sheet:
    """A table as text. Its steps are whole numbers, and its figures have a decimal point.

    Attributes:
        title: What the user has written above the header.
        is_cut: The file ended within a row, which is left out or lacks a cell.
        is_open: The last of `lines` had no newline.
    """

    header: list[str]
    lines: list[Line] = field(default_factory=list)
    title: list[list[str]] = field(default_factory=list)
    is_cut: bool = False
    is_open: bool = False

    @property
    def steps(self) -> list[int]:
        """The step of each row, in the file's order."""
        return [line.step for line in self.lines if line.step is not None]

    def blank_open_cell(self) -> None:
        """For a file that is known to have lost its end: its last number may have lost digits."""
        if self.is_open and self.lines[-1].step is not None and self.header[-1] != "step":
            self.lines[-1].cells[-1] = ""
            self.is_cut = True

    def figures(self) -> list[dict[str, float]]:
        """Each row's numbers by column, in the order of the steps."""
        rows = [
            {
                column: float(cell)
                for column, cell in zip(self.header, line.cells, strict=True)
                if _NUMBER.fullmatch(cell)
            }
            for line in self.lines
            if line.step is not None
        ]
        return sorted(rows, key=lambda row: row["step"])


class _RawLine(NamedTuple):
    """A line's cells as the file has them."""

    place: str  # the file and the line, for messages
    cells: list[str]


def read_sheet(path: Path, columns: Sequence[str] = ()) -> Sheet:
    """The table in `path`, which has no rows if the file is missing or empty.

    Args:
        columns: Those that the run writes, if they are known. They must hold numbers.

    Raises:
        Unreadable: If any row would have to be guessed at.
    """
    text = read_text(path)
    if not text.strip() or ",".join(columns).startswith(text):
        return Sheet(list(columns))
    delimiter = _delimiter(text, path, columns)
    raw_lines = list(_raw_lines(text, path, delimiter))
    top = next(n for n, raw in enumerate(raw_lines) if _is_header(raw.cells))
    header = _header(raw_lines[top], columns)
    own = [n for n, name in enumerate(header) if name in columns or name in FIXED]
    body = [raw for raw in raw_lines[top + 1 :] if "".join(raw.cells).strip()]
    mark = _decimal_mark(body, own, delimiter)

    sheet = Sheet(header, title=_title(raw_lines[:top]))
    if body and body[-1] is raw_lines[-1] and not text.endswith(("\n", "\r")):
        sheet.is_cut = _is_cut(body[-1], header, own, mark)
        sheet.is_open = not sheet.is_cut
    if sheet.is_cut:
        body.pop()
    sheet.lines = [_line(raw, header, own, mark) for raw in body]
    _even_out(sheet)
    return sheet


def _folded(name: str) -> str:
    return "_".join(name.lower().split())


def _is_header(cells: Sequence[str]) -> bool:
    names = set(map(_folded, cells))
    return "step" in names and len(names.intersection(FIXED)) > 1


def _delimiter(text: str, path: Path, columns: Sequence[str]) -> str:
    """The one with which some row is our header."""
    for delimiter in _DELIMITERS:
        rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            if any(map(_is_header, rows)):
                return delimiter
    raise Unreadable(f"{path} has no row with the header {','.join(columns or PLAIN)}")


def _raw_lines(text: str, path: Path, delimiter: str) -> Iterator[_RawLine]:
    file = io.StringIO(text, newline="")
    rows = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in rows:
            yield _RawLine(f"{path}, line {start}", cells)
            start = rows.line_num + 1
    except csv.Error as error:
        raise Unreadable(f"{path}, line {start}: {error}; look at its quotes") from None


def _title(raw_lines: Sequence[_RawLine]) -> list[list[str]]:
    """Without empty rows, and without the line that tells Excel of the former delimiter."""
    rows = [raw.cells for raw in raw_lines if "".join(raw.cells).strip()]
    return [cells for cells in rows if not re.fullmatch("sep=.?", "".join(cells))]


def _header(raw: _RawLine, columns: Sequence[str]) -> list[str]:
    """With our spelling for each name that differs from one of ours in case or spaces alone."""
    known = [*FIXED, *columns]
    spelling = {_folded(name): name for name in known if name not in raw.cells}
    header = [cell if cell in known else spelling.get(_folded(cell), cell) for cell in raw.cells]
    for name in known:
        if header.count(name) > 1:
            raise Unreadable(f"{raw.place}: two columns are named {name!r}")
    missing = [name for name in columns if name in FIXED and name not in header]
    strange = [name for name in header if name.strip() and name not in known]
    if missing and strange:
        raise Unreadable(
            f"{raw.place}: the column {missing[0]!r} is gone, and may have become {strange[0]!r}"
        )
    return header


def _number(cell: str, mark: str) -> str | None:
    """The cell as Python writes numbers, if it is one with this decimal mark."""
    text = cell.strip().replace("−", "-")
    if mark == "." and _NUMBER.fullmatch(text):
        return text
    grouping = _GROUPING[mark]
    if re.fullmatch(rf"[-+]?[1-9]\d?\d?({grouping}\d\d\d)+([{mark}]\d*)?", text):
        text = re.sub(grouping, "", text)
    elif re.search(grouping, text):
        return None
    text = text.replace(mark, ".")
    return text if _NUMBER.fullmatch(text) else None


def _decimal_mark(body: Sequence[_RawLine], own: Sequence[int], delimiter: str) -> str:
    """The one with which more of our cells are numbers. 1,234 alone could have either."""
    cells = [(row.place, row.cells[n]) for row in body for n in own if n < len(row.cells)]
    if delimiter == "," and not any("," in cell for _, cell in cells):
        return "."
    with_point = [_number(cell, ".") for _, cell in cells]
    with_comma = [_number(cell, ",") for _, cell in cells]
    if with_point.count(None) != with_comma.count(None):
        return "." if with_point.count(None) < with_comma.count(None) else ","
    for (place, cell), first, second in zip(cells, with_point, with_comma, strict=True):
        if first != second:
            raise Unreadable(f"{place}: the file does not show which decimal mark {cell!r} has")
    return "."


def _cell(raw: _RawLine, position: int) -> str:
    return raw.cells[position] if position < len(raw.cells) else ""


def _is_cut(last: _RawLine, header: Sequence[str], own: Sequence[int], mark: str) -> bool:
    """Whether a line with no end is a row that stops before its last figure."""
    is_row = _number(_cell(last, header.index("step")), mark) is not None
    return is_row and _number(_cell(last, own[-1]), mark) is None


def _line(raw: _RawLine, header: Sequence[str], own: Sequence[int], mark: str) -> Line:
    if any(map(_CONTROL.search, raw.cells)):
        raise Unreadable(f"{raw.place}, holds bytes that are no text")
    position = header.index("step")
    step = _number(_cell(raw, position), mark)
    if step is None:
        return Line(None, raw.cells)
    if not float(step).is_integer():
        raise Unreadable(f"{raw.place}: the step {raw.cells[position]!r} is no whole number")
    if any(_number(cell, mark) for cell in raw.cells[len(header) :]):
        raise Unreadable(f"{raw.place}, has more numbers than the header has names")
    cells = list(raw.cells)
    for n, cell in enumerate(raw.cells):
        number = _number(cell, mark)
        if number is None and n in own and cell.strip():
            raise Unreadable(f"{raw.place}: {cell!r:.40} under {header[n]!r} is no number")
        cells[n] = number or cell
    whole = int(float(step))
    cells[position] = str(whole)
    return Line(whole, cells)


def _even_out(sheet: Sheet) -> None:
    """Give all lines the header's length, and drop the columns with neither name nor content."""
    rows = [sheet.header, *(line.cells for line in sheet.lines)]
    width = max(map(len, rows))
    for cells in rows:
        cells.extend([""] * (width - len(cells)))
    used = [n for n in range(width) if any(cells[n].strip() for cells in rows)]
    for cells in rows:
        cells[:] = [cells[n] for n in used]
