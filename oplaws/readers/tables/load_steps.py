"""A table of throughput at each of several concurrencies, with no times: the summary of a load test."""

from dataclasses import replace

import numpy as np

from oplaws.readers.parsing.requests import TARGET
from oplaws.readers.tables.sheet import Found, Sheet
from oplaws.units import NANOSECONDS


def read_load_steps(sheet: Sheet) -> Found:
    """Each row becomes one second of a log that has no clock."""
    users, throughput = sheet.amounts("users"), sheet.amounts("throughput")
    for role, values in (("users", users), ("throughput", throughput)):
        sheet.reject(np.isnan(values), f"{sheet.roles[role]} is empty")
    sheet.reject(users == 0, f"{sheet.roles['users']} is zero")
    before = sheet.state.get("steps", 0)
    sheet.state["steps"] = before + int(sheet.keep.sum())
    end = (before + np.cumsum(sheet.keep)) * NANOSECONDS
    columns = sheet.identity(TARGET) | {"start": end - NANOSECONDS, "end": end, "users": users}
    columns["completions"] = throughput
    if "response_time" in sheet:
        columns["response_seconds"] = sheet.seconds("response_time") * throughput
    sheet.clock = "none"
    sheet.notes.append(
        f"Each row is taken as one step of a load test, with {sheet.roles['users']} as its concurrency and "
        f"{sheet.roles['throughput']} as its completions per second."
    )
    devices = [replace(device, kind="client") for device in sheet.devices(columns)]
    return {"intervals": sheet.table("intervals", columns)}, devices
