"""Speed and memory, as ratios to peers that run side by side on the same files. Prints the docs' tables.

    python benchmarks/speed.py [--scale 0.1] [--folder out/bench] [WORK...]

Times are those of whole processes on the clock, the best of a few runs in turn with the peer's. It needs the
`bench` extra and GoAccess, and about 5 GB of disk at full scale.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import large_logs
import reader_logs

import oplaws

OPLAWS = str(Path(sys.executable).with_name("oplaws"))
Row = tuple[str, str, str, str, str, bool]

DUCKDB = (
    "import duckdb, sys; duckdb.execute(f\"copy (from '{sys.argv[1]}') to '{sys.argv[2]}' (compression "
    'zstd)")'
)
CIW = """
import ciw, sys
network = ciw.create_network(
    arrival_distributions=[ciw.dists.Exponential(3.2)], service_distributions=[ciw.dists.Exponential(1)],
    number_of_servers=[4])
ciw.Simulation(network).simulate_until_max_customers(int(sys.argv[1]))
"""
REPLAY = """
import sys, numpy as np
from oplaws.queueing import replay_queue
rng = np.random.default_rng(0)
for _ in range(int(sys.argv[1]) // 10**6):
    replay_queue(np.cumsum(rng.exponential(1 / 3.2, 10**6)), rng.standard_exponential(10**6), 4)
"""
# A child's peak memory starts from its parent's, so a small process stands between.
MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:,.0f} MB"


def race(*commands: list, runs: int = 3, before: Callable[[], None] = lambda: None) -> list[Cost]:
    """Each command's best run."""

    def cost(command: list) -> Cost:
        before()
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, *map(str, command)], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        return Cost(*map(float, done.stdout.split()))

    return [min(costs) for costs in zip(*([cost(c) for c in commands] for _ in range(runs)), strict=True)]


def at_most(work: str, ours: Cost, peer_name: str, peer: Cost, most: float) -> Row:
    ratio = ours.seconds / peer.seconds
    return (
        work,
        str(ours),
        f"{peer_name}: {peer}",
        f"{ratio:.2f} of its time",
        f"at most {most}",
        ratio <= most,
    )


def ingest(folder: Path, scale: float) -> Iterator[Row]:
    rows = round(20e6 * scale)
    log, store = large_logs.visits_csv(folder / f"visits-{rows}.csv", rows), folder / "store"
    ours, peer = race(
        [OPLAWS, "ingest", log, "--store", store],
        [sys.executable, "-c", DUCKDB, log, folder / "duckdb.parquet"],
        before=lambda: shutil.rmtree(store, ignore_errors=True),
    )
    yield at_most(f"`ingest` {rows:,} visits from CSV", ours, "DuckDB", peer, 1.5)


def nginx(folder: Path, scale: float) -> Iterator[Row]:
    rows = round(3e6 * scale)
    log = large_logs.nginx_log(folder / f"nginx-{rows}.log", rows)
    formats = [
        f"--log-format={large_logs.GOACCESS_FORMAT}",
        "--date-format=%d/%b/%Y",
        "--time-format=%H:%M:%S",
    ]
    ours, peer = race(
        [OPLAWS, "analyze", log, "--log-format", large_logs.NGINX_FORMAT],
        ["goaccess", log, *formats, "--no-global-config", "--no-progress", "-o", folder / "goaccess.json"],
        runs=2,
    )
    ratio = peer.seconds / ours.seconds
    yield (
        f"`analyze` {rows:,} nginx lines",
        str(ours),
        f"GoAccess: {peer}",
        f"{ratio:.1f} times as fast",
        "at least 12",
        ratio >= 12,
    )


def replay(folder: Path, scale: float) -> Iterator[Row]:
    jobs = max(round(200 * scale), 1) * 10**6, round(200_000 * scale)
    ours, peer = race(*([sys.executable, "-c", code, n] for code, n in zip((REPLAY, CIW), jobs, strict=True)))
    ratio = jobs[0] / ours.seconds / (jobs[1] / peer.seconds)
    work = f"draw and replay {jobs[0]:,} jobs at 4 servers"
    yield (
        work,
        str(ours),
        f"Ciw, {jobs[1]:,} jobs: {peer}",
        f"{ratio:,.0f} times its jobs a second",
        "at least 500",
        ratio >= 500,
    )


def growth(folder: Path, scale: float) -> Iterator[Row]:
    rows = round(20e6 * scale)
    for order, prefix in (("in order", "visits"), ("shuffled", "shuffled")):
        logs = [
            large_logs.visits_csv(folder / f"{prefix}-{n}.csv", n, prefix == "shuffled")
            for n in (rows, rows // 10)
        ]
        large, small = race(*([OPLAWS, "analyze", log] for log in logs), runs=2)
        *row, target, met = at_most(
            f"`analyze` {rows:,} visits, {order}", large, "a tenth of them", small, 11
        )
        yield *row, f"{target}, and under 1 GB", met and large.megabytes < 1000


def history(folder: Path, scale: float) -> Iterator[Row]:
    rows, work = round(200_000 * scale), folder / f"days-{scale}"
    (work / "all").mkdir(parents=True, exist_ok=True)
    *old, new = (large_logs.visits_csv(work / f"all/{day:03}.csv", rows, day=day) for day in range(101))
    shutil.rmtree(work / "hundred", ignore_errors=True)
    for log in old:
        oplaws.ingest(log, work / "hundred")
    for name, path in (("full", "all"), ("empty", new.resolve())):
        (work / f"{name}.toml").write_text(f"store = '{name}'\n[[sources]]\npath = '{path}'\n")

    def reset() -> None:
        for name in ("full", "empty"):
            shutil.rmtree(work / name, ignore_errors=True)
        shutil.copytree(work / "hundred", work / "full", copy_function=os.link)

    full, empty = race(
        *([OPLAWS, "run", work / f"{name}.toml"] for name in ("full", "empty")), runs=5, before=reset
    )
    yield at_most(
        f"`run` a new day of {rows:,} visits, after 100 days", full, "on an empty store", empty, 1.5
    )


def start(folder: Path, scale: float) -> Iterator[Row]:
    small = [
        OPLAWS,
        "analyze",
        large_logs.nginx_log(folder / "nginx-5000.log", 5000),
        "--log-format",
        large_logs.NGINX_FORMAT,
    ]
    helped, analyzed, peer = race([OPLAWS, "--help"], small, [sys.executable, "-c", "import pandas"], runs=7)
    yield at_most("`oplaws --help`", helped, "`import pandas`", peer, 0.5)
    yield at_most("`analyze` 5,000 nginx lines", analyzed, "`import pandas`", peer, 3)


def readers(folder: Path, scale: float) -> None:
    """In CPU time inside one process, since starting one would hide the faster readers."""
    print("\n| reader | records a second | MB a second | time a record, against csv |\n|---|--:|--:|--:|")
    first = None
    for name, make in reader_logs.LOGS.items():
        records = round((20_000 if name == "xlsx" else 100_000) * scale)
        if not (log := folder / f"{name}-{records}.log").exists():
            content = make(records)
            log.write_bytes(content.encode() if isinstance(content, str) else content)
        times = []
        for _ in range(3):
            shutil.rmtree(folder / "store", ignore_errors=True)
            began = time.process_time()
            done = oplaws.ingest(
                log, folder / "store", log_format=reader_logs.WEB_FORMAT if name == "web" else None
            )
            times.append(time.process_time() - began)
        assert list(done.files["format"]) == [name] and done.added > 0.99 * records, done
        rate = done.added / min(times)
        first = first or rate
        print(
            f"| `{name}` | {round(rate, -3):,.0f} | {log.stat().st_size / min(times) / 1e6:.0f} | "
            f"{first / rate:.1f} |",
            flush=True,
        )


def main() -> None:
    races = {work.__name__: work for work in (ingest, nginx, replay, growth, history, start)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(races)} and readers; all by default")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--folder", type=Path, default=Path("out/bench"), help="where the logs are kept")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    print("| work | oplaws | peer | ratio | target | |\n|---|---|---|---|---|---|")
    for name, work in races.items():
        for *cells, met in work(given.folder, given.scale) if name in (given.work or races) else ():
            print(f"| {' | '.join(cells)} | {'met' if met else '**missed**'} |", flush=True)
    if "readers" in (given.work or ["readers"]):
        readers(given.folder, given.scale)


if __name__ == "__main__":
    main()
