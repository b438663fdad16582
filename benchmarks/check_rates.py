"""How often `oplaws check` is right, beside a fixed threshold and a 3-sigma rule. Prints the docs' table.

Each trial has a baseline of its own at 50% load, and a run. Both have 5,000 requests, or 20,000 for the small
slowdown, and come from the plain-Python queues of the tests, not from the product's engine.

    python benchmarks/check_rates.py [TRIALS]
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import oplaws

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import contended
import queues

REQUESTS = {1: 5000, 1.2: 5000, 1.1: 20_000}  # by how much slower the run is
LOADS = (0.3, 0.5, 0.7, 0.8, 0.9)
SLOWER_LOADS = (0.3, 0.5, 0.7)
STAGES = {"web": (0.03, 2), "app": (0.012, 1), "db": (0.02, 1)}  # db is the busiest
SYSTEMS = {
    "M/M/1": {},
    "M/G/4, scv 4": {"servers": 4, "scv": 4},
    "bursty, 2 servers": {"servers": 2, "arrivals": queues.on_and_off},
    "2 servers, responses only": {"servers": 2, "scv": 0.5},
    "three devices": {},
    "16 threads, one core": contended.Server(slots=16),
    "8 workers, two cores": contended.Server(demand=0.02, delay=0.01, units=2, slots=8),
    "a lock": contended.Server(lock=True, delay=0.015, heavy=0),
}


def log(system: str, load: float, seed: int, slower: float, culprit: str, requests: int) -> pd.DataFrame:
    if isinstance(server := SYSTEMS[system], contended.Server):
        return server.log(load * server.ceiling, requests, seed, slower)
    if system == "three devices":
        stages = {name: (mean * (slower if name == culprit else 1), m) for name, (mean, m) in STAGES.items()}
        return queues.tandem(load / STAGES["db"][0], requests, seed, stages)
    visits = queues.queue(load, requests, seed, slower=slower, **SYSTEMS[system])
    return visits.drop(columns="start") if "responses only" in system else visits


def responses(visits: pd.DataFrame) -> np.ndarray:
    jobs = visits.groupby("job") if "job" in visits else visits.groupby(level=0)
    return (jobs["completion"].max() - jobs["arrival"].min()).to_numpy()


def trial(case: tuple[int, tuple[str, float, float, int]]) -> dict:
    seed, (system, load, slower, number) = case
    culprit = list(STAGES)[number % len(STAGES)] if system == "three devices" else "app"
    baseline = log(system, 0.5, 2 * seed, 1, culprit, REQUESTS[slower])
    run = log(system, load, 2 * seed + 1, slower, culprit, REQUESTS[slower])
    with tempfile.TemporaryDirectory() as folder:
        paths = [queues.save(v, Path(folder, f"{i}.parquet")) for i, v in enumerate((run, baseline))]
        result = oplaws.check(paths[0], baseline=paths[1]).to_dict()
    before, after = responses(baseline), responses(run)
    sigma = np.sqrt(before.var() / len(before) + after.var() / len(after))
    return {
        "system": system,
        "load": load,
        "slower": slower,
        "fails": result["verdict"] == "fail",
        "decided": result["verdict"] != "inconclusive",
        "named": result["cause"] == {"device": culprit, "kind": "slowdown"},
        "threshold": after.mean() > 1.2 * before.mean(),
        "sigma": after.mean() - before.mean() > 3 * sigma,
    }


def show(results: pd.DataFrame, by: str, columns: dict[str, str]) -> None:
    print(f"| {by} | runs | {' | '.join(columns.values())} |\n|---|{'--:|' * (len(columns) + 1)}")
    groups = [(f"{key:.0%}" if by == "load" else key, rows) for key, rows in results.groupby(by, sort=False)]
    for name, rows in [*groups, ("all", results)]:
        print(f"| {name} | {len(rows)} | {' | '.join(f'{rows[c].mean():.1%}' for c in columns)} |")
    print()


def main() -> None:
    replications = range(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
    cases = [
        *product(SYSTEMS, LOADS, [1], replications),
        *product(SYSTEMS, SLOWER_LOADS, [1.2], replications),
        *product(SYSTEMS, SLOWER_LOADS, [1.1], replications[: len(replications) // 2]),
    ]
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame(pool.map(trial, enumerate(cases), chunksize=5))
    peers = {"threshold": "+20% threshold fails", "sigma": "3-sigma rule fails"}
    for by in ("system", "load"):
        show(results[results["slower"] == 1], by, {"fails": "false alarms", "decided": "decided"} | peers)
    for slower in (1.2, 1.1):
        show(
            results[results["slower"] == slower],
            "system",
            {"fails": "caught", "named": "device and kind named"} | peers,
        )


if __name__ == "__main__":
    main()
