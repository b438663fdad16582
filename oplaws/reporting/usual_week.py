"""A quantity by weekday and hour."""

import numpy as np

from oplaws.arithmetic import divide
from oplaws.forecast.history import WEEK
from oplaws.forecast.peaks import Ratio, by_hour
from oplaws.measure.measurement import Measurement
from oplaws.units import DAY

_MONDAY = 4  # 1970-01-05


def week(measurement: Measurement, ratio: Ratio) -> np.ndarray | None:
    """Mean levels, with a row for each weekday from Monday and a column for each hour. Needs two days."""
    windows = measurement.windows
    if measurement.facts.clock in ("relative", "none") or windows.end < 2 * DAY or windows.length > DAY / 4:
        return None
    days, levels = by_hour(measurement, ratio)
    weekdays = (days - _MONDAY) % WEEK == np.arange(WEEK)[:, None]
    means = divide(weekdays @ np.nan_to_num(levels), weekdays @ np.isfinite(levels).astype(float))
    return means if (means > 0).any() else None
