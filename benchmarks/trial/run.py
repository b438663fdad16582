"""A blind trial on a real system: predict from part load, and only then load it further.

    pip install flask gunicorn 'psycopg[binary,pool]' prometheus_client aiohttp
    python benchmarks/trial/run.py FOLDER

It needs two idle cores, seven minutes, `oplaws` on the path, and Debian's postgresql, nginx, prometheus and
prometheus-node-exporter. FOLDER must be new, and keeps the logs.
"""

import asyncio
import json
import os
import random
import statistics
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import aiohttp
import servers
from shop import SCHEMA

PART_LOAD = 0.5  # of the rate of one user who never pauses
HEAVIER = (1.4, 1.7)  # times the part load
FOLDER = Path(sys.argv[1]).resolve()
PORTS = servers.free_ports("postgres", "app", "nginx", "node", "prometheus")


async def send(client: aiohttp.ClientSession) -> None:
    number, kind = random.randint(1, 20_000), random.random()
    path = (
        f"/product/{number}"
        if kind < 0.75
        else f"/search?q={number % 256:02x}"
        if kind < 0.85
        else f"/order/{number}"
    )
    async with client.request("POST" if "order" in path else "GET", path) as response:
        await response.read()


async def bring(seconds: float, rate: float, users: int) -> None:
    """Poisson arrivals at a rate, or else users who never pause."""
    timeout, connector = aiohttp.ClientTimeout(total=30), aiohttp.TCPConnector(limit=200)
    base, end = f"http://127.0.0.1:{PORTS['nginx']}", time.monotonic() + seconds
    async with (
        aiohttp.ClientSession(base, timeout=timeout, connector=connector) as client,
        asyncio.TaskGroup() as group,
    ):

        async def user() -> None:
            while time.monotonic() < end:
                await send(client)

        for _ in range(users):
            group.create_task(user())
        due = time.monotonic()
        while rate and (due := due + random.expovariate(rate)) < end:
            await asyncio.sleep(due - time.monotonic())
            group.create_task(send(client))


def load(name: str, seconds: float, rate: float = 0, users: int = 0) -> dict:
    """One run, and what nginx's log says of it, worked out here."""
    log = FOLDER / f"{name}.log"
    with servers.proxy(FOLDER, PORTS, log):
        asyncio.run(bring(seconds, rate, users))
    rows = [[float(word) for word in line.split()[-2:]] for line in log.read_text().splitlines()]
    times, first, last = [took for took, _ in rows], rows[0][1], rows[-1][1]
    period = [datetime.fromtimestamp(moment, UTC).isoformat() for moment in (first + 2, last - 2)]
    figures = {"mean": statistics.mean(times), "p95": statistics.quantiles(times, n=20)[-1]}
    return {
        "log": str(log),
        "rate": len(rows) / (last - first),
        "period": ["--from", period[0], "--to", period[1]],
    } | figures


def oplaws(*arguments: object) -> dict:
    done = subprocess.run(["oplaws", *map(str, arguments), "--json"], capture_output=True, text=True)
    return json.loads(done.stdout) if done.stdout else sys.exit(done.stderr)


def shown(value: float | None, ends: list | None, scale: float) -> str:
    point, low, high = (
        "none" if each is None else f"{each * scale:.3g}" for each in (value, *(ends or [None] * 2))
    )
    return f"{point} ({low} to {high})"


def main() -> None:
    FOLDER.mkdir(parents=True)
    os.sched_setaffinity(0, {0})
    random.seed(1)
    with servers.database_and_monitors(FOLDER, PORTS, SCHEMA):
        with servers.application(FOLDER, PORTS, slower=False):
            rate = PART_LOAD * load("warm-up", 8, users=1)["rate"]
            part, metrics = load("part", 80, rate), f"prometheus+http://127.0.0.1:{PORTS['prometheus']}"
            sources = {"the log": [part["log"]], "the metrics": [metrics, *part["period"]]}
            sources["both"] = [part["log"], *sources["the metrics"]]
            ceilings = {name: oplaws("analyze", *each)["system"] for name, each in sources.items()}
            predicted = {
                times: [
                    oplaws("predict", *each, "--rate", times * rate)["system"] for each in sources.values()
                ]
                for times in HEAVIER
            }
            (FOLDER / "predicted.json").write_text(json.dumps([ceilings, predicted]))
            busier = {times: load(f"busier-{times}", 50, times * rate) for times in HEAVIER}
            most = load("flat-out", 25, users=24)["rate"]
        with servers.application(FOLDER, PORTS, slower=True):
            slower = load("slower", 50, 0.7 * rate)

    print(f"Fitted at {part['rate']:.0f} requests a second, with a mean of {part['mean'] * 1000:.1f} ms.\n")
    print(f"| | measured | {' | '.join(f'from {name}' for name in sources)} |\n|---|" + "--:|" * 4)
    cells = (shown(each["max_throughput"], each["max_throughput_interval"], 1) for each in ceilings.values())
    print(f"| ceiling, a second | {most:.0f} | {' | '.join(cells)} |")
    for times, run in busier.items():
        for measure, field in (("mean", "response_time"), ("p95", "response_time_p95")):
            cells = (shown(each[field], each[f"{field}_interval"], 1000) for each in predicted[times])
            print(
                f"| {measure} at {run['rate']:.0f} a second, ms | {run[measure] * 1000:.1f} | "
                f"{' | '.join(cells)} |"
            )
    for name, run in (
        *((f"{times} times as busy", run) for times, run in busier.items()),
        ("slower", slower),
    ):
        result = oplaws("check", run["log"], "--baseline", part["log"])
        print(
            f"\n{name}, with a mean of {run['mean'] * 1000:.1f} ms: {result['verdict']}. {result['message']}"
        )


if __name__ == "__main__":
    main()
