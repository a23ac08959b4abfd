"""Excel workbooks as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from airobe_core.errors import InputError
from airobe_core.textfiles import MEGABYTE

MAX_UNPACKED_BYTES = 100 * MEGABYTE
_MAX_CELLS = 20_000_000  # with the empty ones, which take no room in the file
_LAST_ROW = 1_048_576  # Excel's own limit


def worksheets(path: Path, content: bytes) -> Iterator[tuple[str, Iterator[tuple[int, list[str]]]]]:
    """The name and the numbered rows of each visible sheet. Formulas give their stored results."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path}: reading xlsx needs openpyxl; install it, or save the table as CSV"
        ) from None
    with _refusing_damage(path):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB; "
                "save the table as CSV"
            )
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not used
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            yield sheet.title, _rows(path, sheet)


def _rows(path: Path, sheet: Any) -> Iterator[tuple[int, list[str]]]:
    with _refusing_damage(path):
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
        cells = 0
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            cells += len(row)
            if line > _LAST_ROW or cells > _MAX_CELLS:
                raise InputError(f"{path}: the sheet is too large at row {line}; save the table as CSV")
            yield line, [_text(value) for value in row]


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{path}: a damaged xlsx workbook, or another kind of zip file; save the table as CSV or xlsx"
        ) from None


def _text(value: object) -> str:
    if isinstance(value, datetime):  # Excel keeps days as floats, so 01:00 may be 00:59:59.997
        return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    text = "" if value is None else str(value).strip()
    # A fourth decimal shows that the point in 1.234 does not group thousands.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text
