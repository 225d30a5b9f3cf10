"""The reader of CSV files, as instruments and spreadsheets save them.

A file is any lines of title, any rows of headings and units, one block of numbers, and any lines of
closing text. What could be read in two ways is refused, with its line.
"""

import collections
import csv
import functools
import io
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.datafiles.files import DataError
from mgsim.datafiles.numerals import MARKS, decimal_marks, shows_thousands, value_of
from mgsim.datafiles.text import plain_text

LARGEST_FILE = 32 << 20
TIME_HEADINGS = ("t", "time", "Time", "TIME")

_SEPARATORS = "\t;| ,"  # a comma comes last, since it may be a decimal mark beside any other
_SAMPLE = 400  # rows from which the layout is found
_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')  # a unit stays with its heading
_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|[/,].*|\sin\s.*)$", re.DOTALL)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numeric(self) -> set[int]:
        return {column for column, cell in enumerate(self.cells) if decimal_marks(cell)}

    @property
    def worded(self) -> set[int]:
        filled = (column for column, cell in enumerate(self.cells) if cell.lower() not in _MISSING)
        return set(filled) - self.numeric


class Sheet:
    """`expected` are names that may head columns. They tell headings from units and titles."""

    def __init__(self, path: Path, expected: Collection[str] = ()) -> None:
        self.path = path
        text = _read(path)
        self._separator = _find_separator(text)
        try:
            rows = list(_split(text, self._separator))
        except csv.Error as error:
            raise DataError(f"{path}: {error}") from None
        above, self._rows = self._find_numbers([row for row in rows if not _is_comment(row)])
        if not above:  # as NumPy writes a heading
            comments = [row for row in rows if _is_comment(row) and row.line < self._rows[0].line]
            above = [row for row in map(_uncommented, comments[-1:]) if self._fits(row)]
        #: As they are written, with any units. Empty if the file has none.
        self.headings = self._find_headings(above, expected)
        self.width = len(self.headings) or len(self._rows[0].cells)
        self.lines = np.array([row.line for row in self._rows])
        self._check_widths()

    def error(self, line: int, message: str) -> DataError:
        return DataError(f"{self.path}, line {line}: {message}")

    def find(self, name: str) -> int | None:
        """The column with this heading, with or without its unit."""
        for form in (str, without_unit):
            found = [n for n, heading in enumerate(self.headings) if form(heading) == name]
            if len(found) > 1:
                raise DataError(f"{self.path}: two columns are headed '{name}'. Rename one")
            if found:
                return found[0]
        return None

    def column(self, number: int) -> np.ndarray:
        """A value for each of the `lines`, with NaN for an empty cell."""
        mark, cells = self._decimal_mark(number), self._cells(number)
        values = np.array([value_of(cell, mark) for cell in cells])
        for place in np.flatnonzero(~np.isfinite(values)):
            if cells[place].lower() not in _MISSING:
                raise self.error(
                    self.lines[place],
                    f"{cells[place]!r:.40} in column {number + 1} is not a finite number. Give one "
                    "block of plain numbers, with their units in the heading",
                )
        return values

    def pairs(self, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lines on which a column has a value, the first column there, and those values."""
        if self.headings and not self.headings[0]:
            raise DataError(
                f"{self.path}: the first column has no heading, so it may only number the rows. "
                "Name it, or remove it"
            )
        first, values = self.column(0), self.column(number)
        is_given = ~np.isnan(values)
        for line in self.lines[is_given & np.isnan(first)]:
            raise self.error(line, "the first column is empty. Fill it in, or remove the row")
        return self.lines[is_given], first[is_given], values[is_given]

    def _cells(self, number: int) -> list[str]:
        return [row.cell(number) for row in self._rows]

    def _find_numbers(self, rows: list[Row]) -> tuple[list[Row], list[Row]]:
        """The rows above the block of numbers, and those of the block."""
        sample = [found for row in _spread(rows) if len(found := row.numeric) > 1]
        if not sample:
            raise DataError(
                f"{self.path}: has no row with two numbers. Give columns of plain numbers, with "
                "commas, semicolons or tabs between them"
            )
        counts = collections.Counter(column for found in sample for column in found)
        self._numeric = {column for column, count in counts.items() if 2 * count >= len(sample)}
        self._numeric = self._numeric or set(counts)

        def is_data(row: Row, least: int) -> bool:
            return len(row.numeric) >= least and not row.worded & self._numeric

        start = next((n for n, row in enumerate(rows) if is_data(row, 2)), 0)
        while start and is_data(rows[start - 1], 0):
            start -= 1
        stop = len(rows)
        while not any(re.match(r"[+-]?[.,]?\d", cell) for cell in rows[stop - 1].cells):
            stop -= 1
        # Spreadsheets may leave empty columns to the left of a table.
        margin = 0
        while not any(row.cell(margin) for row in rows[max(start - 1, 0) : stop]):
            margin += 1
        if margin:
            rows = [Row(row.line, row.cells[margin:]) for row in rows]
            self._numeric = {column - margin for column in self._numeric}
        return rows[:start], rows[start:stop]

    def _fits(self, row: Row) -> bool:
        return len(row.cells) == len(self._rows[0].cells) and not row.numeric

    def _find_headings(self, above: list[Row], expected: Collection[str]) -> list[str]:
        if above and above[-1].numeric & self._numeric:  # perhaps the first row of data, damaged
            word = above[-1].cell(min(above[-1].worded & self._numeric, default=0))
            raise self.error(
                above[-1].line,
                f"{word!r:.40} is not a number, but stands beside one. Correct it or, if this line "
                "is a title, put a row of headings below it",
            )
        rows = [row for row in above[-3:] if len(row.worded) > 1 and not row.numeric]
        if not rows:
            return above[-1].cells if above and len(above[-1].cells) > 1 else []

        def merit(row: Row) -> tuple[int, int, bool, int]:
            known = sum(without_unit(cell) in expected or cell in expected for cell in row.cells)
            is_units = all(map(_UNIT.fullmatch, filter(None, row.cells)))
            return known, len(row.worded & self._numeric), not is_units, -row.line

        return max(rows, key=merit).cells

    def _check_widths(self) -> None:
        for row in self._rows:
            if len(row.cells) > self.width and (self.headings or self._separator in " ,"):
                raise self.error(
                    row.line,
                    f"has {len(row.cells)} cells, but there are {self.width} columns. Give each a "
                    "heading. With decimal commas, put semicolons between the cells",
                )
            if len(row.cells) < self.width and self._separator == " ":
                raise self.error(
                    row.line,
                    f"has {len(row.cells)} cells for {self.width} columns, and spaces do not show "
                    "which is empty. Put commas, semicolons or tabs between the cells",
                )
        cells = (cell for row in self._rows for cell in row.cells)
        is_doubtful = self._separator == "," and self.width > 2 and not self.headings
        if is_doubtful and not any("." in cell for cell in cells):
            message = "its commas may be decimal commas. Put a row of headings above it"
            raise self.error(self._rows[0].line, message)

    def _decimal_mark(self, number: int) -> str:
        """From the column's own cells if they show it, or else from the others."""
        cells, shown = self._cells(number), self._marks_shown(number)
        if len(shown) > 1:
            (line, mark), (other, _) = sorted((line, mark) for mark, line in shown.items())
            message = f"has another decimal mark than line {line}, which has a {MARKS[mark]}"
            raise self.error(other, f"column {number + 1} {message}. Use one throughout")
        doubtful = [
            (line, cell)
            for line, cell in zip(self.lines, cells, strict=True)
            if cell[-4:-3] in MARKS and len(decimal_marks(cell)) == 2
        ]
        marks = set(shown)
        if doubtful and not marks:
            marks = {mark for other in range(self.width) for mark in self._marks_shown(other)}
        if not marks and self._separator in ", ":  # no spreadsheet with decimal commas writes these
            marks = {"."}
        mark = min(marks, default=".")
        everything = (cell for row in self._rows for cell in row.cells)
        has_thousands = functools.cache(lambda: shows_thousands(everything, mark))
        for line, cell in doubtful:
            if len(marks) != 1 or (mark not in cell and not has_thousands()):
                raise self.error(
                    line,
                    f"'{cell}' may be {cell.replace(',', '.')} or {cell[:-4] + cell[-3:]}. Save "
                    "the numbers with no thousands separator, and with a fourth decimal if they "
                    "have three",
                )
        return mark

    def _marks_shown(self, number: int) -> dict[str, int]:
        """The decimal marks that a column surely has, each with the first line that shows it."""
        found: dict[str, int] = {}
        for line, cell in zip(self.lines, self._cells(number), strict=True):
            is_new = ("." in cell and "." not in found) or ("," in cell and "," not in found)
            if is_new and len(marks := decimal_marks(cell)) == 1:
                found.setdefault(marks, line)
        return found


def without_unit(heading: str) -> str:
    """The name in "t (s)", "t [s]", "t/s", "t, s" or "t in s"."""
    return _UNIT.sub("", heading)


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path") from None
    if len(content) > LARGEST_FILE:
        raise DataError(f"{path} is larger than {LARGEST_FILE >> 20} MiB. Keep fewer rows")
    text = plain_text(content).rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(f"{path} is not text. If it is a workbook, save the sheet as CSV")
    return text


def _find_separator(text: str) -> str:
    lines = _spread([line for line in text.split("\n") if line.strip()])

    def rows_of_numbers(separator: str) -> int:
        split = _splitter(separator)
        own = (x[:2000] for x in lines if separator != " " or not re.search(", | ,", x))
        return sum(sum(bool(decimal_marks(cell.strip())) for cell in split(x)) > 1 for x in own)

    counts = {separator: rows_of_numbers(separator) for separator in _SEPARATORS}
    return next(each for each, count in counts.items() if 2 * count >= max(counts.values()))


def _splitter(separator: str) -> Callable[[str], list[str]]:
    if separator == " ":
        return lambda line: [word.strip('"') for word in _WORD.findall(line)]
    return lambda line: next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _split(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, without the empty cells at their ends."""
    for line, cells in _records(text, separator):
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        yield from enumerate(map(_splitter(separator), text.split("\n")), start=1)
        return
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    unclosed = "line {}: a quotation mark is never closed. Remove it"
    try:
        for cells in reader:
            # A cell may have several lines, but must not swallow rows of numbers.
            inner = (part for cell in cells if "\n" in cell for part in cell.split("\n")[1:])
            if any(len(Row(0, part.split(separator)).numeric) > 1 for part in inner):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(unclosed.format(line)) from None


def _spread(items: list) -> list:
    return items[:: 1 + len(items) // _SAMPLE | 1]


def _is_comment(row: Row) -> bool:
    """An error in a spreadsheet, such as #REF!, is not one."""
    return row.cells[0][:1] == "#" and not re.fullmatch(r"#(N/A|#+|[A-Z/0]+[!?])", row.cells[0])


def _uncommented(row: Row) -> Row:
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first] * bool(first) + row.cells[1:])
