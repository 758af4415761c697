"""Tables in CSV files, as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy.names import Finder
from gei_pyomo.economy.scalars import parse_number
from gei_pyomo.economy.text import read_text
from gei_pyomo.errors import InputError, brief

Row = tuple[int, list[str]]  # a line number and its cells

_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}.,]*\d[\d.,/ '\xa0\u202feE+-]*|[-+]?(nan|inf\w*)|#.*[!?A]|n/?a", re.I)
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = re.compile("(?<=\\d)[ '\xa0\u202f](?=\\d{3}(?!\\d))")


@dataclass(frozen=True)
class Labelled:
    """Numbers with the labels, if any, of their rows and columns."""

    values: Array
    rows: Sequence[object] | None = None
    columns: Sequence[object] | None = None


def read_csv(path: Path, nodes: Sequence[str], columns: Sequence[str]) -> Labelled:
    """Read a table whose rows should be `nodes` and whose columns should be `columns`."""
    text = read_text(path)
    try:
        rows, delimiter = _split(text, len(columns))
        return _table(rows, delimiter, nodes, columns)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _split(text: str, width: int) -> tuple[list[Row], str]:
    declared = re.match(r'"?sep=(.)"?\n', text)
    last = re.sub(r'"[^"]*"', "", text[-100_000:].rstrip(" \n").rpartition("\n")[2])
    delimiter = declared[1] if declared else next((d for d in ";\t|," if d in last.strip()), ",")
    if declared:
        text = text[declared.end() - 1 :]
    elif width == 1 and delimiter == "," and re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", last):
        # One column of decimal commas, unless a header shows that there are two columns.
        head = [line for line in text[:10_000].split("\n") if re.search(r"[^\W\deE]", line)]
        delimiter = "," if head and "," in head[-1] else "\n"
    elif width == 1 and "," not in last and delimiter == "," and re.search(r"(?m)^ *[-+]?\d+,\d+ *$", text):
        delimiter = "\n"
    reader = csv.reader(io.StringIO(text), delimiter=delimiter.replace("\n", ";"), skipinitialspace=True)
    rows = []
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((reader.line_num, cells))
    return rows, delimiter


def _table(rows: list[Row], delimiter: str, nodes: Sequence[str], columns: Sequence[str]) -> Labelled:
    width = len(columns)
    rows = [row for row in rows if not row[1][0].startswith("# ")]
    if not rows:
        raise InputError("the file holds no numbers.")
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    if margin:
        rows = [(line, cells[margin:]) for line, cells in rows]
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, width)), None)
    if first is None:
        raise InputError("the file holds no numbers.")
    finder = Finder(columns, "column")
    if sorted(rows[first][1][-width:]) == sorted(columns) and len(rows) - first in (2, len(nodes) + 1):
        first += 1  # the columns have numbers for names
    above, body = rows[:first], rows[first:]
    labelled = not _NUMERIC.fullmatch(body[0][1][0]) or len(body[0][1]) == width + 1
    size = len(body[0][1]) - labelled
    for line, cells in body:
        if len(cells) - labelled != size:
            raise InputError(f"line {line} has {len(cells)} cells, and line {body[0][0]} has {size + labelled}.")
    header = None
    if above and size > 1 and len(above[-1][1]) > 1:
        header = above[-1][1][-size:]
        if len(header) < size:
            raise InputError(f"line {above[-1][0]} names {len(header)} columns, and the rows have {size}.")
    elif above and size == 1 and finder.get(above[-1][1][-1]) is not None:
        header = above[-1][1][-1:]
    elif (above and size == 1 and len(above[-1][1]) > 1 and Finder(nodes, "node").get(above[-1][1][0]) is not None) or (
        above and len(body) == 1 < len(nodes) and size == 1 and not labelled and len(above) + 1 == len(nodes)
    ):
        raise InputError(f"line {above[-1][0]}: expected a number, got {brief(above[-1][1][-1])}.")
    cells = [cell for _, row in body for cell in row[labelled:]]
    values = _numbers(cells, [line for line, _ in body], size, delimiter)
    return Labelled(values.reshape(-1, size), [row[0] for _, row in body] if labelled else None, header)


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a row holds numbers. A title such as `Endowments, 2024` has too few."""
    if _NUMERIC.fullmatch(cells[0]):
        return True
    return len(cells) > min(width, 2) and any(_NUMERIC.fullmatch(cell) for cell in cells[1:])


def _numbers(cells: list[str], lines: list[int], width: int, delimiter: str) -> Array:
    def refuse(i: int, reason: str) -> InputError:
        return InputError(f"line {lines[i // width]}: {brief(cells[i])} {reason}")

    joined = "\n".join(cells)
    decimal = _decimal_mark(cells, joined, delimiter)
    if decimal is None:
        i = next(i for i, cell in enumerate(cells) if "." in cell or "," in cell)
        raise refuse(
            i,
            "could be a decimal or a number in thousands. Leave out thousands separators, or add a trailing 0 to a "
            "decimal.",
        )
    if not re.search(r"[^\d.eE+\n-]", joined) and decimal == ".":
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass  # the loop below names the cell
    grouping = "," if decimal == "." else "."
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        whole, mark, rest = _SPACES.sub("", cell).partition(decimal)
        if _THOUSANDS[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        if grouping in whole + rest:
            raise refuse(i, f"does not fit the decimal mark {decimal!r} of the other cells.")
        value = parse_number(whole + ("." if mark else "") + rest)
        if value is None:
            raise refuse(i, "is not a finite number." if cell else "is an empty cell. Write 0 for none.")
        values[i] = value
    return values


def _decimal_mark(cells: list[str], joined: str, delimiter: str) -> str | None:
    """The file's decimal mark, or None where `1.234` or `1,234` could be read either way."""
    if "," not in joined and (delimiter != ";" or "." not in joined):
        return "."
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in cell and not _THOUSANDS[mark].fullmatch(cell):
            return mark
    # Semicolons separate cells where the comma is the decimal mark.
    return "," if delimiter == ";" and "." not in joined else None
