"""Traced services as one pool, for where they share what limits them, such as a machine."""

from dataclasses import replace

import numpy as np

from oplaws.measure.measurement import Measurement
from oplaws.measure.visits import same
from oplaws.records import SYSTEM

ALL_SERVICES = "(all services)"


def as_one_pool(measurement: Measurement) -> Measurement:
    """The measurement as it would be if only whole requests were logged, by a device of that name."""
    sample, system = measurement.sample, measurement.system
    visits = sample.at(SYSTEM)
    visits = replace(visits, device=same(np.int16(0), len(visits)), job=same(np.uint64(0), len(visits)))
    sample = replace(sample, labels=replace(sample.labels, devices=(ALL_SERVICES,)), visits=visits)
    pool = replace(system, facts=replace(system.facts, name=ALL_SERVICES))
    return replace(measurement, devices=(pool,), sample=sample)
