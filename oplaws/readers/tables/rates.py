"""What a table of counters says as shares, rates and means, in place of sums."""

import numpy as np
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.parsing.lines import mask, numbers
from oplaws.readers.tables.roles import PERCENT, column_option, meaning
from oplaws.readers.tables.sheet import Sheet

MOST_SHARE = 1.5  # a utilization past this is a percentage; rounding takes a share only a little over 1


def read_rates(sheet: Sheet) -> dict[str, np.ndarray]:
    """Utilization as a share and throughput per second, each only where no count says the same."""
    rates = {}
    if "utilization" in sheet and "busy_time" not in sheet:
        rates["utilization"] = _utilization(sheet)
    if "throughput" in sheet and "completions" not in sheet:
        rates["throughput"] = sheet.amounts("throughput")
        sheet.notes.append(
            f"{sheet.roles['throughput']} is taken as completions per second. If it is not, "
            "add --column throughput=-."
        )
    return rates


def interval_sums(
    sheet: Sheet, counts: dict[str, np.ndarray], rates: dict[str, np.ndarray], seconds: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of `records.INTERVALS` that follow from rates and means."""
    sums = {"utilization": rates["utilization"]} if "utilization" in rates else {}
    completions = rates["throughput"] * seconds if "throughput" in rates else counts.get("completions")
    if completions is None:
        return sums
    if "response_time" in sheet:
        sums["response_seconds"] = sheet.seconds("response_time") * completions
    if "service_time" in sheet and "busy_time" not in sheet and "utilization" not in sheet:
        sums["busy"] = sheet.seconds("service_time") * completions
    return sums | {"completions": completions}


def _utilization(sheet: Sheet) -> np.ndarray:
    header, text = sheet.roles["utilization"], sheet.text("utilization")
    values = numbers(pc.utf8_rtrim(text, "% "), decimal_comma=True)
    values = sheet.checked(values, "utilization", "a number")
    given = [name for name in sheet.chunk.options.column if meaning(name) == ("utilization", 0)]
    stated = any(map(PERCENT.search, [header, *given])) or mask(pc.ends_with(text, "%")).any()
    shown = bool(stated or (values > MOST_SHARE).any())
    cure = f"If it is a percentage, add {column_option('utilization_percent', header)}."
    if not sheet.state.setdefault("percent", shown):
        if shown:
            raise InputError(f"{sheet.chunk.path}: {header} begins like a fraction, but rises past 1. {cure}")
        sheet.notes.append(f"{header} is taken as a fraction from 0 to 1. {cure}")
        return values
    return values / 100
