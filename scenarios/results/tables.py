"""CSV files whose text stays text in a spreadsheet, and whose numbers come back to the last bit."""

import csv
import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from ...inputs.errors import InputError
from ...inputs.text import decode
from .folder import replacing

_EXACT: dict[str, Any] = {}
"""From pandas 3.1 on, numbers are read exactly without being asked."""
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT["float_precision"] = "round_trip"

_FORMULA = r"^(?=\s*[=+\-@']|[\t\r\n])"
"""What a spreadsheet would run, and the apostrophe that stops it, so that it can be undone."""


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table atomically. Text that looks like a formula gets an apostrophe before it."""
    table = table.rename(columns=lambda name: f"'{name}" if name[:1] in "=+-@" else name)
    quoting: Any = csv.QUOTE_MINIMAL
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            places, distinct = table[name].astype(str).factorize(use_na_sentinel=False)
            texts = pd.Index(distinct)
            table[name] = texts.str.replace(_FORMULA, "'", regex=True).take(places)
            if texts.str.contains("[\r;\t]", na=False).any():  # another dialect splits there
                quoting = csv.QUOTE_NONNUMERIC
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False, lineterminator="\n", quoting=quoting)


def read_csv(path: Path, text: Collection[str], needed: Collection[str]) -> pd.DataFrame:
    """A table as `write_csv` left it: the `text` columns, and numbers in all others."""
    try:
        data = path.read_bytes()
        content = data.decode("utf-8-sig") if b"\0" not in data[:200] else decode(data)[0]
        table: pd.DataFrame = pd.read_csv(
            io.StringIO(content, newline=""),
            dtype=dict.fromkeys(text, str),
            keep_default_na=False,
            na_values=[""],
            **_EXACT,
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    for name in needed:
        if name not in table:
            raise InputError(
                f"{path} has no column '{name}'. Was it saved again with other separators?"
            )
    for name in table.columns:
        if name in text:
            table[name] = table[name].fillna("").str.removeprefix("'")
        elif len(table) and not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"{path}: column '{name}' holds something other than numbers.")
    return table
