"""Numeric CSV tables, however a spreadsheet saved them."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import atomic, open_text
from prb_net_ros.geometry.rotations import Array

MAX_BYTES = 4 << 30
# Over four hours at 250 Hz.
MAX_ROWS = 4_000_000
# The header must be within so many lines.
_MAX_TITLE_LINES = 50
_MAX_LINE_CHARACTERS = 1 << 16
# With the end-of-file mark of DOS, and the no-break space.
_BLANKS = " \t\x1a\u00a0"
# Rows are parsed in chunks, to bound the memory.
_CHUNK_ROWS = 4096
# The text in brackets at the end of a column's name, as in "p_b_x [m]".
_UNIT = re.compile(r"[\[(]([^\])]*)[\])]\s*$")
# Seconds, or metres or radians and their two rates. U+FFFD is a ² from another encoding.
_SI_UNIT = re.compile(r"(s|sec|(m|rad)(/s(\^?2|²|/s|\ufffd)?)?)?")


@dataclass
class Table:
    """Named columns, and the line of the file that each row came from."""

    path: Path
    columns: dict[str, Array]
    lines: Array

    def error(self, column: str, row: int, problem: str) -> FileError:
        """An error that points at one cell."""
        return _cell_error(self.path, column, self.lines[row], problem)


def _cell_error(path: Path, column: str, line: int, problem: str) -> FileError:
    return FileError(f"{path}, column {column}, row {line}: {problem}")


def _name(cell: str) -> str:
    """Return a header cell as our name for it: "P b x [m]" becomes "p_b_x"."""
    without_unit = _UNIT.sub("", cell).lower()
    return re.sub(r"[\W_]+", "_", without_unit).strip("_")


def _find_header(
    path: Path, lines: Iterator[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Line number, delimiter and cells of the header. Consumes the lines up to it."""
    # The line that looks most like a header, for the error message.
    best_line = 0
    best_found: set[str] = set()
    for number, line in enumerate(itertools.islice(lines, _MAX_TITLE_LINES), 1):
        for delimiter in ",;\t| ":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            found = set(required) & {_name(cell) for cell in cells}
            if len(found) == len(required):
                return number, delimiter, cells
            if len(found) > len(best_found):
                best_line = number
                best_found = found
    if len(best_found) < 2:
        raise FileError(f"{path}: no header row with columns {', '.join(required[:4])}, ...")
    missing = [name for name in required if name not in best_found]
    raise FileError(f"{path}, row {best_line}: missing column {', '.join(missing)}")


def _locate(path: Path, line: int, header: list[str], wanted: Iterable[str]) -> dict[str, int]:
    """Return the index of each wanted column that is in the header."""
    names = [_name(cell) for cell in header]
    places = {name: names.index(name) for name in wanted if name in names}
    for name, place in places.items():
        if names.count(name) > 1:
            raise _cell_error(path, name, line, "the column appears twice")
        unit = _UNIT.search(header[place])
        if unit and not _SI_UNIT.fullmatch(unit[1].lower().replace(" ", "")):
            problem = f"unit '{unit[1]}' is not SI; use seconds, metres and radians"
            raise _cell_error(path, name, line, problem)
    return places


def _number(path: Path, column: str, line: int, cell: str) -> float:
    text = cell.strip().replace("\u2212", "-").replace(",", ".")
    try:
        value = float(text)
    except ValueError:
        value = float("nan")
    if not np.isfinite(value):
        problem = f"'{cell[:40]}' is not a finite number" if text else "the cell is empty"
        raise _cell_error(path, column, line, problem)
    return value


def _parse(path: Path, names: list[str], chunk: list[tuple[int, list[str]]]) -> Array:
    try:
        values = np.array([cells for _, cells in chunk], dtype=float)
        if np.isfinite(values).all():
            return values
    except ValueError:
        pass  # The slow path reads decimal commas and names the cell at fault.
    rows = []
    for line, cells in chunk:
        named_cells = zip(names, cells, strict=True)
        rows.append([_number(path, name, line, cell) for name, cell in named_cells])
    return np.array(rows)


def _rows(
    path: Path, lines: Iterator[str], start: int, delimiter: str, width: int, places: dict[str, int]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and its cells at `places`. The header is line `start`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        line = start + reader.line_num
        is_blank = not any(cell.strip(_BLANKS) for cell in cells)
        # A comment starts with "# "; a spreadsheet's error, such as #DIV/0!, does not.
        if is_blank or cells[0].startswith("# "):
            continue
        if any(cell.strip() for cell in cells[width:]):
            raise FileError(
                f"{path}, row {line}: {len(cells)} cells under {width} column names; "
                "with decimal commas, separate the columns by semicolons"
            )
        cells += [""] * (width - len(cells))
        yield line, [cells[place] for place in places.values()]


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the named columns; others are ignored."""
    blocks = []
    line_numbers = []
    with open_text(path, MAX_BYTES) as file:
        lines = iter(lambda: file.readline(_MAX_LINE_CHARACTERS), "")
        try:
            start, delimiter, header = _find_header(path, lines, required)
            places = _locate(path, start, header, [*required, *optional])
            rows = _rows(path, lines, start, delimiter, len(header), places)
            while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
                blocks.append(_parse(path, list(places), chunk))
                line_numbers.append(np.array([line for line, _ in chunk]))
                if sum(map(len, blocks)) > MAX_ROWS:
                    raise FileError(f"{path}: over the limit of {MAX_ROWS:,} rows; split it")
        except csv.Error as error:
            raise FileError(f"{path}: not a CSV file ({error})") from error
    if not blocks:
        raise FileError(f"{path}: no data under the header")
    columns = dict(zip(places, np.concatenate(blocks).T, strict=True))
    return Table(path, columns, np.concatenate(line_numbers))


def write_table(path: Path, names: Sequence[str], values: Iterable[Array]) -> None:
    """Write a plain CSV atomically, with every digit kept."""
    with atomic(path) as partial, partial.open("w", encoding="ascii") as file:
        file.write(",".join(names) + "\n")
        for row in values:
            cells = [repr(value) for value in row.tolist()]
            file.write(",".join(cells) + "\n")
