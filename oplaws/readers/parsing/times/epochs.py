"""Times written as bare numbers: counted from the epoch, from Excel's day zero, or from any moment."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.parsing.lines import numbers
from oplaws.units import NANOSECONDS, TIME_UNITS

EXCEL = "excel"  # as --time-format spells days since 1899-12-30
PLAUSIBLE_EPOCH = (6.3e8, 4.1e9)  # seconds: the years 1990 to 2099
PLAUSIBLE_SERIAL = (32_874, 73_050)  # the same years, as Excel counts days
LONGEST_LOG = 6.3e8  # seconds; numbers spread over more than these 20 years count something else
FARTHEST = 7.2e18  # nanoseconds either side of the epoch
LEAST_PLAUSIBLE_SHARE = 0.9
_EXCEL_EPOCH = 25_569
_FLOAT_DIGITS = 16


def choose_unit(floats: np.ndarray, where: str, given: str | None, by_magnitude: bool) -> str:
    """The unit of bare numbers: the one `given` if they fit it, unless their magnitude is to come first."""
    present = floats[~np.isnan(floats)]
    evident = next((unit for unit in ("s", "ms", "us", "ns") if is_epoch(present, unit)), None)
    fits = given and abs(np.median(present)) * TIME_UNITS[given] < PLAUSIBLE_EPOCH[1]
    if unit := (given if fits and not (evident and by_magnitude) else evident or given):
        return unit
    serial = _mostly_within(present, *PLAUSIBLE_SERIAL)
    raise InputError(
        f"{where}: times are bare numbers, such as {present[:10].max():.15g}, and nothing gives their unit. "
        f"Add --time-unit with one of {', '.join(TIME_UNITS)}"
        + (f", or --time-format {EXCEL} if they are a spreadsheet's dates." if serial else ".")
    )


def is_epoch(floats: np.ndarray, unit: str) -> bool:
    """Whether numbers in this unit, counted from the epoch, fall in plausible years."""
    seconds = floats[:: len(floats) // 1000 + 1] * TIME_UNITS[unit]
    seconds = seconds[seconds > 0]
    if not _mostly_within(seconds, *PLAUSIBLE_EPOCH):
        return False
    return bool(np.ptp(np.quantile(seconds, [0.1, 0.9])) < LONGEST_LOG)


def to_nanoseconds(values: pa.Array, floats: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Nanoseconds, and which are known. `values` are the digits behind `floats`, which may hold too few."""
    if unit == EXCEL:
        milliseconds = np.round((np.clip(floats, -1e9, 1e9) - _EXCEL_EPOCH) * 86_400_000)
        return to_nanoseconds(pa.array(milliseconds), milliseconds, "ms")
    scale = round(TIME_UNITS[unit] * NANOSECONDS)
    known = np.abs(floats) < FARTHEST / scale
    floats = floats if known.all() else np.where(known, floats, 0)
    if pa.types.is_integer(values.type):
        return np.where(known, values.cast(pa.int64(), safe=False).fill_null(0).to_numpy(), 0) * scale, known
    whole = np.trunc(floats)
    part = (floats - whole) * scale
    # Digits past those that a float holds are noise: an epoch in seconds is good to the microsecond.
    sizes = np.abs(floats[floats != 0])
    typical = np.median(sizes[:: len(sizes) // 100 + 1]) * scale if len(sizes) else 0.0
    grain = 10.0 ** max(np.ceil(np.log10(np.spacing(typical + 1) * 2)), 0)
    nanoseconds = whole.astype(np.int64) * scale + (np.round(part / grain) * grain).astype(np.int64)
    if grain > 1 and _has_more_digits(values):
        exact, plain = _exactly(values, scale)
        nanoseconds = np.where(plain & known, exact, nanoseconds)
    return nanoseconds, known


def _has_more_digits(values: pa.Array) -> bool:
    if pa.types.is_string(values.type):
        return (pc.max(pc.binary_length(values)).as_py() or 0) > _FLOAT_DIGITS + 1
    return pa.types.is_decimal(values.type)


def _exactly(values: pa.Array, scale: int) -> tuple[np.ndarray, np.ndarray]:
    """Nanoseconds from the digits on each side of the decimal mark, and which values are written so."""
    parts = pc.extract_regex(values.cast(pa.string()), r"^\s*(?P<whole>[0-8]?\d{1,18})(?P<part>[.,]\d*)?\s*$")
    whole, part = parts.flatten()
    fraction = np.nan_to_num(numbers(part, decimal_comma=True))
    exact = whole.cast(pa.int64()).fill_null(0).to_numpy() * scale
    exact += np.round(fraction * scale).astype(np.int64)
    return exact, np.asarray(parts.is_valid())


def _mostly_within(values: np.ndarray, low: float, high: float) -> bool:
    return int(((values >= low) & (values < high)).sum()) >= max(LEAST_PLAUSIBLE_SHARE * len(values), 1)
