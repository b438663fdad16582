"""How well a log at part load tells a contended server's ceiling and latency. Prints the docs' table.

The simulated servers are the tests' own, in which the inner resource is a real queue or a shared processor.

    python benchmarks/contention_accuracy.py [SYSTEMS]
"""

import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import oplaws

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import contended
import queues

REQUESTS, CEILING, HEAVIER = 5000, 100, 80
ARRIVALS = {
    "Poisson": queues.poisson,
    "bursty": queues.on_and_off,
    "regular": contended.regular,
    "daily cycle": contended.daily,
}


def trial(seed: int) -> dict:
    """A random server at 35% to 65% of its ceiling. One in five shares nothing."""
    rng = np.random.default_rng(seed)
    units, share = rng.choice([1, 1, 2, 4, 8]), rng.choice([0.15, 0.3, 0.5, 0.7, 1])
    demand, arrivals = units / CEILING, rng.choice(list(ARRIVALS))
    server = contended.Server(
        demand,
        demand * (1 - share) / share,
        units,
        lock=rng.random() < 0.4,
        slots=rng.choice([math.inf, math.ceil(4 * units / share)]),
        scv=rng.choice([0.1, 0.5, 1, 2]),
        heavy=rng.choice([0, 1 / 7]),
    )
    shares = seed % 5 > 0
    server = server if shares else replace(server, units=math.inf, slots=math.inf)
    slower = contended.spells(REQUESTS, seed) if not shares and seed % 2 else 1
    visits = server.log(rng.uniform(35, 65), REQUESTS, seed, slower, ARRIVALS[arrivals])
    with tempfile.TemporaryDirectory() as folder:
        log = queues.save(
            visits.drop(columns="start") if seed % 3 == 0 else visits, Path(folder, "log.parquet")
        )
        result = oplaws.analyze(log).to_dict()
        ceiling, (low, high) = result["system"]["max_throughput"], result["system"]["max_throughput_interval"]
        row = {"shares": shares, "found": result["devices"][0]["contention"] is not None}
        row |= {
            "resource": "lock" if server.lock else "processor",
            "units": f"{units} units" if units > 1 else "1 unit",
        }
        row |= {"arrivals": arrivals, "error": ceiling / CEILING - 1 if ceiling else math.nan}
        row["covered"] = low <= CEILING <= (high or math.inf)
        if shares and ceiling:
            steady = queues.poisson if arrivals == "daily cycle" else ARRIVALS[arrivals]
            truth = contended.responses(server.log(HEAVIER, 30_000, seed + 10**6, arrivals=steady)).mean()
            predicted = oplaws.predict(log, rate=HEAVIER).to_dict()["system"]
            low, high = predicted["response_time_interval"] or (math.inf, None)
            row["latency"] = (predicted["response_time"] or math.inf) / truth - 1
            row["latency covered"] = float(low <= truth <= (high or math.inf))
    return row


def main() -> None:
    with ProcessPoolExecutor() as pool:
        runs = pd.DataFrame(pool.map(trial, range(int(sys.argv[1]) if len(sys.argv) > 1 else 100)))
    shared = runs[runs["shares"]]
    print(
        "| simulated | logs | given a ceiling | median error | highest | in the interval | median error of "
        f"the mean at {HEAVIER}% | in its interval |"
    )
    print("|---|" + "--:|" * 7)
    groups = [group for by in ("resource", "units", "arrivals") for group in shared.groupby(by)]
    for name, rows in [*groups, ("all", shared)]:
        error = rows["error"]
        print(
            f"| {name} | {len(rows)} | {error.notna().mean():.0%} | {error.abs().median():.0%} | "
            f"{error.max():+.0%} "
            f"| {rows['covered'].mean():.0%} | {rows['latency'].abs().median():.0%} | "
            f"{rows['latency covered'].mean():.0%} |"
        )
    free = runs[~runs["shares"]]
    print(f"\nSharing was found in {free['found'].sum()} of the {len(free)} logs that have none.")


if __name__ == "__main__":
    main()
