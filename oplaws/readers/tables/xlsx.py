"""Tables in Excel workbooks. A reject's line is its row's number, counted on through the sheets."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta

from oplaws.errors import InputError, OplawsError
from oplaws.readers.parsing.input_bounds import check_cells, check_document
from oplaws.readers.parsing.text import binary_kind
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.tables import delimited
from oplaws.readers.tables.dialect import find_dialect
from oplaws.readers.tables.roles import score

NAME = "xlsx"
LAYOUT: Layout = "document"


def recognises(head: Chunk) -> bool:
    """Whether the file opens as a workbook does."""
    return binary_kind(head.data) == NAME


def read(chunk: Chunk, state: State) -> Batch:
    """The sheet whose header names the most roles, and each other sheet that has the same header."""
    sheets = {name: replace(chunk, data=text) for name, text in _sheets(chunk) if text.strip()}
    headers = {name: found.headers if (found := find_dialect(text)) else [] for name, text in sheets.items()}
    best = max(headers.values(), key=lambda names: score(names, chunk.options.column), default=[])
    chosen = [name for name in sheets if headers[name] == best]
    batch = delimited.read(replace(chunk, data=_joined([sheets[name] for name in chosen])), {})
    note = f"Of a workbook's sheets ({', '.join(sheets)}), these are read as one table: {', '.join(chosen)}."
    return replace(batch.with_notes(note) if len(sheets) > 1 else batch, state={})


def _joined(sheets: list[Chunk]) -> bytes:
    """The first sheet, then the others with empty rows in place of their titles and headers."""
    parts = [sheet.data for sheet in sheets[:1]]
    for sheet in sheets[1:]:
        opening = found.lines if (found := find_dialect(sheet)) else 0
        parts.append(b"\n" * opening + sheet.data.split(b"\n", opening)[-1])
    return b"".join(parts)


def _sheets(chunk: Chunk) -> Iterator[tuple[str, bytes]]:
    """Each visible sheet's name, and its cells as CSV."""
    try:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
    except ImportError:
        raise InputError(
            f"{chunk.path}: reading a workbook needs an extra. Run pip install 'oplaws[xlsx]', "
            "or save the sheet as CSV."
        ) from None
    try:
        _check_size(chunk)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(chunk.data))
        for sheet in workbook.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
                rows = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                text = io.StringIO()
                csv.writer(text, lineterminator="\n").writerows(map(_written, row) for row in rows)
                yield sheet.name, text.getvalue().encode(errors="replace")
    except (OplawsError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in the Rust library is no Exception
        raise InputError(
            f"{chunk.path}: this is not a workbook that can be read ({error!s:.200}). "
            "Save it again as .xlsx, or as CSV."
        ) from None


def _check_size(chunk: Chunk) -> None:
    """A small file can unpack to a huge one, and one far-off cell makes a huge sheet."""
    with zipfile.ZipFile(io.BytesIO(chunk.data)) as archive:
        check_document(sum(member.file_size for member in archive.infolist()), chunk.path)
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            sheet = archive.read(name)
            rows = max(map(int, re.findall(rb'row r="(\d+)"[^/>]*>', sheet)), default=0)
            far = re.findall(rb'c r="([A-Z]{2,3})\d+"[^/>]*>', sheet)
            check_cells(rows * max(map(_column_number, set(far)), default=0), chunk.path)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _written(cell: object) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, rest = divmod(cell, timedelta(minutes=1))
        return f"{minutes // 60:02}:{minutes % 60:02}:{rest.total_seconds():06.3f}"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return re.sub(r"[\r\n\0]", " ", str(cell))
