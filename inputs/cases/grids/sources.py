"""Grids of cells from a file, a workbook's sheets or a pandas object."""

import io
import math
import warnings
import zipfile
from typing import Any

import pandas as pd

from ...errors import InputError
from ...text import decode
from ..notation.cells import Cell, Grid, Row, choices, matches, text, to_cell
from ..options import Options
from .delimited import require_size, split_text

MOST_BYTES = 50_000_000  # of a file, and of a workbook once unpacked

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as xlsx or CSV",
    b"\x1f\x8b": "a compressed file. Unpack it first",
    b"PAR1": "a Parquet file. Save it as CSV, or pass a DataFrame to read_cases",
}


def file_grids(data: bytes, options: Options, notes: list[str]) -> list[Grid]:
    """A grid for each sheet that could hold the counts. The content decides, not the name."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook_grids(data, options.sheet)
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"this is {what}.")
    if options.sheet is not None:
        raise InputError("--sheet is for xlsx workbooks, and this is a text file.")
    content, note = decode(data, options.encoding)
    if note:
        notes.append(f"{note} If names look wrong, give --encoding.")
    return [split_text(content)]


def _workbook_grids(data: bytes, wanted: str | None) -> list[Grid]:
    import openpyxl

    try:
        # The archive's reader stops at each member's stated size, so the sum is a true bound.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError(
                    f"the workbook unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB. "
                    "Save the sheet that you need as CSV."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no counts
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [_sheet_grid(sheet) for sheet in _sheets(book.worksheets, wanted)]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer
        raise InputError(
            "this is a damaged workbook, or an archive other than xlsx. Save it as xlsx or CSV."
        ) from error


def _sheets(sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    names = [text(sheet.title) for sheet in sheets]
    if not (found := matches(wanted, names)):
        raise InputError(f"--sheet {wanted!r} is not in the workbook. {choices(wanted, names)}")
    return [sheets[found[0]]]


def _sheet_grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    rows: list[Row] = []
    size = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        size += len(values)
        require_size(line if values else len(rows), size + line)
        cells = [to_cell(value) for value in values]
        if any(cell != "" for cell in cells):
            rows.append(Row(line, cells))
    return Grid(rows, sheet=text(sheet.title))


def frame_grid(source: "pd.Series[Any] | pd.DataFrame") -> Grid:
    """A Series or DataFrame as the grid that it would be in a file, its index first."""
    frame = source
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("count" if frame.name is None else frame.name)
    require_size(len(frame), frame.size)
    columns = [(name, list(values)) for name, values in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = index.name
        if name is None and pd.api.types.is_numeric_dtype(index):
            # A frame's row numbers are left over from filtering; a series has nothing else.
            if isinstance(source, pd.DataFrame) or index.equals(pd.RangeIndex(len(index))):
                continue
            name = "day"
        if isinstance(index, pd.PeriodIndex) and index.freqstr.startswith("W"):
            name = "week starting"
        columns.insert(0, ("" if name is None else name, list(index)))
    records = zip(*([name, *values] for name, values in columns), strict=True)
    rows = [Row(line, list(map(_frame_cell, record))) for line, record in enumerate(records)]
    return Grid(rows, header_first=True)


def _frame_cell(value: object) -> Cell:
    if value is None or value is pd.NaT or value is pd.NA:
        return math.nan
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return to_cell(value.start_time if isinstance(value, pd.Period) else value)
