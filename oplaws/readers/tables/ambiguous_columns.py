"""Columns whose header has two common meanings, between which their cells decide."""

import numpy as np
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.parsing.lines import numbers
from oplaws.readers.tables.roles import column_option, given_roles
from oplaws.readers.tables.sheet import Sheet


def settle_roles(sheet: Sheet) -> None:
    """Give each such column its role. What a file's first rows show holds for the rest."""
    given = given_roles(sheet.chunk.options.column)
    if "date" not in given:
        _settle_day(sheet)
    if "device" in given:
        return
    _settle_numbered_device(sheet)
    if "device" not in sheet and not sheet.chunk.options.device:
        _find_device(sheet, "server" in given)


def _is_headed(sheet: Sheet, role: str, word: str) -> bool:
    return sheet.roles.get(role, "").lower() == word


def _settle_day(sheet: Sheet) -> None:
    """`Day` holds dates, or else weekdays or the days' numbers."""
    if not _is_headed(sheet, "date", "day"):
        return
    if "dated" not in sheet.state:
        sheet.state["dated"] = pc.match_substring_regex(sheet.text("date"), r"\d\D.*\d\d").true_count > 0
    if not sheet.state["dated"]:
        del sheet.roles["date"]


def _settle_numbered_device(sheet: Sheet) -> None:
    """Numbers under `service` may be lengths of time, and under `queue` the jobs in it."""
    if not _is_headed(sheet, "device", "service") and not _is_headed(sheet, "device", "queue"):
        return
    header, values = sheet.roles["device"], numbers(sheet.labels("device").dictionary, decimal_comma=True)
    numeric = 2 * np.isfinite(values).sum() > len(values)
    is_service = header.lower() == "service"
    if "timed" not in sheet.state:
        sheet.state["timed"] = bool(numeric and is_service and "service_time" not in sheet)
        if sheet.state["timed"] and not (values % 1 > 0).any():
            raise InputError(
                f"{sheet.chunk.path}: {header} holds whole numbers, which may be times or name devices. Say "
                f"which with {column_option('service_time', header)} or {column_option('device', header)}."
            )
    if sheet.state["timed"]:
        sheet.roles["service_time"] = sheet.roles.pop("device")
    elif numeric and not is_service:
        sheet.notes.append(
            f"The numbers in {header} are taken to name devices. If they count jobs or measure a wait, "
            "add --column device=-."
        )


def _find_device(sheet: Sheet, server_is_given: bool) -> None:
    """With no device column, hosts are the devices; so is a column called `server` that holds names."""
    if "device" not in sheet.state:
        plainly_server = _is_headed(sheet, "server", "server") and not server_is_given
        named = plainly_server and np.isnan(numbers(sheet.labels("server").dictionary)).all()
        sheet.state["device"] = "server" if named else "host" if "host" in sheet else None
    if sheet.state["device"] in sheet:
        sheet.roles["device"] = sheet.roles.pop(sheet.state["device"])
