"""A measurement cut down to some of its windows, without reading the logs again."""

from dataclasses import replace

import numpy as np

from oplaws.measure.devices import Device
from oplaws.measure.histograms import histogram_of
from oplaws.measure.measurement import Measurement
from oplaws.measure.window_sums import Series, WindowSums


def since(measurement: Measurement, first: int) -> Measurement:
    """With the windows before `first` as if nobody had watched them."""
    return within(measurement, np.arange(len(measurement.windows)) >= first)


def within(measurement: Measurement, kept: np.ndarray) -> Measurement:
    """With only the windows that a mask keeps. Percentiles are then unknown, but for a histogram's."""
    seconds, sample = measurement.seconds * kept, measurement.sample

    def series(whole: Series) -> Series:
        return Series(whole.amount * kept, whole.watched * kept)

    def sums(whole: WindowSums) -> WindowSums:
        amounts, watched = ({k: v * kept for k, v in each.items()} for each in (whole.amounts, whole.watched))
        return WindowSums(
            amounts, {"response": [found.only(kept)]} if (found := histogram_of(whole)) else {}, watched
        )

    class_jobs = {name: series(jobs) for name, jobs in measurement.system.class_jobs.items()}

    def device(whole: Device) -> Device:
        classes = {name: sums(own) for name, own in whole.totals.classes.items()}
        totals = replace(whole.totals, overall=sums(whole.totals.overall), classes=classes)
        jobs = series(whole.by_window.jobs)
        by_window = replace(whole.by_window, window_sums=totals.overall, jobs=jobs, seconds=seconds)
        return replace(whole, totals=totals, by_window=by_window, class_jobs=class_jobs)

    window, _ = measurement.windows.of_arrivals(sample.visits.arrival)
    return replace(
        measurement,
        seconds=seconds,
        system=device(measurement.system),
        devices=tuple(map(device, measurement.devices)),
        sample=replace(sample, visits=sample.visits[kept[window]]),
    )
