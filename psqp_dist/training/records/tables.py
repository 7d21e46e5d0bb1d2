"""A run's figures over time, as CSV files that a kill cannot spoil and a resume continues."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from psqp_dist.training.disk.atomic import sync, write_atomically, writing

PLAIN = ("step", "loss", "violation", "stationarity", "lr")
FORMULA_STARTS = tuple("=+-@\t\r\n ")  # a spreadsheet may run a cell that starts so


class Columns(NamedTuple):
    """From each of the user's names to its column in metrics.csv."""

    terms: dict[str, str]
    conditions: dict[str, str]
    parameters: dict[str, str]

    @classmethod
    def of(cls, *kinds: Iterable[str]) -> "Columns":
        """A name is its own column, unless that is taken or could pass for a formula."""
        columns, taken = cls({}, {}, {}), set(PLAIN)
        for kind, own, names in zip(cls._fields, columns, kinds, strict=True):
            for name in names:
                column = name.encode(errors="backslashreplace").decode()
                while column in taken or column.startswith(FORMULA_STARTS):
                    column = f"{kind[:-1]}: {column}"
                taken.add(own.setdefault(name, column))
        return columns

    @property
    def header(self) -> list[str]:
        return [*PLAIN, *(column for own in self for column in own.values())]


def csv_line(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(cells)  # which quotes both in a cell
    return text.getvalue()[:-2] + "\n"


def _rows(path: Path) -> list[dict[str, str]]:
    text = path.read_bytes().decode(errors="replace") if path.exists() else ""
    whole = io.StringIO(text[: text.rfind("\n") + 1], newline="")  # a kill may cut the last short
    rows = csv.DictReader(whole, restval="")
    return [row for row in rows if row.get("step", "").isdigit()]


def read_table(path: Path) -> dict[str, list[float]]:
    rows = _rows(path)
    return {key: [float(row[key] or math.nan) for row in rows] for key in (rows or [{}])[0]}


class Table:
    def __init__(self, path: Path, header: Sequence[str], keeps: Callable[[int], bool]) -> None:
        """Go on after those of the file's rows whose step it `keeps`."""
        rows = [row for row in _rows(path) if keeps(int(row["step"]))]
        self._path, self._header = path, list(dict.fromkeys([*header, *(rows or [{}])[0]]))
        write_atomically(path, "".join([csv_line(self._header), *map(self._line, rows)]))

    def _line(self, row: Mapping[str, Any]) -> str:
        return csv_line(row.get(column, "") for column in self._header)

    def add(self, row: Mapping[str, float]) -> None:
        with writing(self._path), self._path.open("ab") as file:
            file.write(self._line(row).encode())

    def sync(self) -> None:
        with writing(self._path):
            sync(self._path)
