"""A run's figures over time, as CSV files that a kill cannot spoil and a resume continues."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from psqp_dist.errors import advising
from psqp_dist.training.disk.atomic import sync, write_atomically, writing
from psqp_dist.training.records.sheets import PLAIN, Line, Sheet, read_sheet

FORMULA_STARTS = tuple("=+-@\t\r\n ")  # a spreadsheet may run a cell that starts so


class Columns(NamedTuple):
    """From each of the user's names to its column in metrics.csv."""

    terms: dict[str, str]
    conditions: dict[str, str]
    parameters: dict[str, str]

    @classmethod
    def of(
        cls, terms: Iterable[str], conditions: Iterable[str], parameters: Iterable[str]
    ) -> "Columns":
        """A name is its own column, unless that is taken or could pass for a formula."""
        taken = set(PLAIN)

        def columns(kind: str, names: Iterable[str]) -> dict[str, str]:
            found: dict[str, str] = {}
            for name in dict.fromkeys(names):
                column = name.encode(errors="backslashreplace").decode()
                while column in taken or column.startswith(FORMULA_STARTS):
                    column = f"{kind}: {column}"
                found[name] = column
                taken.add(column)
            return found

        return cls(
            columns("term", terms),
            columns("condition", conditions),
            columns("parameter", parameters),
        )

    @property
    def header(self) -> list[str]:
        """All the columns of metrics.csv."""
        return [*PLAIN, *self.terms.values(), *self.conditions.values(), *self.parameters.values()]


def csv_line(cells: Iterable[object]) -> str:
    """One row as text, with its newline."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(cells)  # which quotes both in a cell
    return text.getvalue().removesuffix("\r\n") + "\n"


def stored_sheet(path: Path, columns: Sequence[str] = ()) -> Sheet:
    """`read_sheet`, with a remedy in what it refuses."""
    with advising(f"Mend {path.name}, or move it out of the folder to go on without its rows."):
        return read_sheet(path, columns)


def read_table(path: Path) -> dict[str, list[float]]:
    """Each column's numbers, in the order of the steps. A cell without one gives NaN."""
    sheet = stored_sheet(path)
    rows = sheet.figures()
    if not rows:
        return {}
    return {column: [row.get(column, math.nan) for row in rows] for column in sheet.header}


class Table:
    """A CSV file to which a run adds rows. It goes on after those of `sheet` that it `keeps`.

    The user's title, notes and columns stay.
    """

    def __init__(
        self, path: Path, columns: Sequence[str], sheet: Sheet, keeps: Callable[[int], bool]
    ) -> None:
        self.path = path
        self._columns = columns
        self._sheet = sheet
        self._others = [n for n, name in enumerate(sheet.header) if name not in columns]
        self._kept = [line for line in sheet.lines if line.step is None or keeps(line.step)]
        self._dropped = [
            line for line in sheet.lines if line.step is not None and not keeps(line.step)
        ]

    @property
    def drops_notes(self) -> bool:
        """Whether the rows that are cut off may hold anything that the run did not write."""
        steps = self._sheet.steps
        if self._dropped and steps != sorted(set(steps)):
            return True
        return any(line.cells[n].strip() for line in self._dropped for n in self._others)

    def start(self) -> None:
        """Write the file anew, as UTF-8 with commas."""
        header = [*self._columns, *(self._sheet.header[n] for n in self._others)]
        rows = [*self._sheet.title, header, *map(self._rearranged, self._kept)]
        write_atomically(self.path, "".join(map(csv_line, rows)))

    def _rearranged(self, line: Line) -> list[str]:
        named = dict(zip(self._sheet.header, line.cells, strict=True))
        own = [named.get(column, "") for column in self._columns]
        return own + [line.cells[n] for n in self._others]

    def add(self, row: Mapping[str, float]) -> None:
        """Append a row."""
        own = [row.get(column, "") for column in self._columns]
        blanks = [""] * len(self._others)
        with writing(self.path), self.path.open("ab") as file:
            file.write(csv_line([*own, *blanks]).encode())

    def sync(self) -> None:
        """Wait until the rows are on the disk."""
        with writing(self.path):
            sync(self.path)
