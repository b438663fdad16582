"""Ingesting from a real Prometheus, against merely downloading the same samples.

    python benchmarks/prometheus_ingest.py [--samples 20e6] [--folder out/bench-prometheus]

It fills a Prometheus on loopback with the histograms of 20 services, scraped every 15 s, and keeps its data
for the next run. The download asks for the same series an hour at a time, without the gzip that would slow
it, and throws the replies away. It needs Debian's `prometheus`, the `dev` extra, and 3 GB of disk.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import requests
from speed import MEASURE, OPLAWS

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from metric_servers import backfill, prometheus

START, SCRAPE = 1_767_225_600, 15
SERVICES, PODS = 20, 4
BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, math.inf)
SERIES = SERVICES * PODS * (len(BOUNDS) + 3)
HISTOGRAM, CPU = "http_request_duration_seconds", "container_cpu_usage_seconds_total"


def lines(scrapes):
    """The text of one series at a time."""
    draw, times = np.random.default_rng(0), (START + SCRAPE * np.arange(scrapes)).tolist()
    shares = np.diff(1 - np.exp(-np.array([0, *BOUNDS]) / 0.06))
    for service, pod in np.ndindex(SERVICES, PODS):
        labels = f'namespace="shop",pod="s{service}-{pod}"'
        within = draw.poisson(20 * SCRAPE * shares, (scrapes, len(BOUNDS))).cumsum(axis=0).cumsum(axis=1)
        count = within[:, -1]
        series = {
            f'{HISTOGRAM}_bucket{{{labels},le="{bound}"}}'.replace("inf", "+Inf"): own
            for bound, own in zip(BOUNDS, within.T, strict=True)
        }
        series[f"{HISTOGRAM}_count{{{labels}}}"], series[f"{HISTOGRAM}_sum{{{labels}}}"] = (
            count,
            count * 0.0601,
        )
        series[f'{CPU}{{{labels},container="app"}}'] = count * 0.01003
        for name, values in series.items():
            yield "".join(
                f"{name} {value} {time}\n" for value, time in zip(values.tolist(), times, strict=True)
            )
    yield "# EOF\n"


def download(source, scrapes):
    began = time.perf_counter()
    with requests.Session() as session:
        for end in range(START + 3599, START + scrapes * SCRAPE + 3600, 3600):
            query = {"query": f'{{__name__=~"{HISTOGRAM}.*|{CPU}"}}[3599s]', "time": end}
            url = source.removeprefix("prometheus+") + "/api/v1/query"
            with session.get(
                url, params=query, headers={"Accept-Encoding": "identity"}, stream=True
            ) as reply:
                reply.raise_for_status()
                while reply.raw.read(1 << 20):
                    pass
    return time.perf_counter() - began


def cost(*arguments):
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, OPLAWS, *arguments], capture_output=True, check=True
    )
    return tuple(map(float, done.stdout.split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=float, default=20e6)
    parser.add_argument("--folder", type=Path, default=Path("out/bench-prometheus"))
    options = parser.parse_args()
    scrapes = math.ceil(options.samples / SERIES)
    folder = options.folder / str(scrapes)
    if not (folder / "data").exists():
        backfill(folder, lines(scrapes))
    store = folder / "store"
    shutil.rmtree(store, ignore_errors=True)
    with prometheus(folder) as source:
        plain = download(source, scrapes)
        seconds, megabytes = cost("ingest", source, "--store", store)
    stored = sum(part["rows"] for part in json.loads((store / "oplaws-manifest.json").read_text())["parts"])
    assert stored == scrapes * SERIES, stored
    size = sum(path.stat().st_size for path in store.rglob("*.parquet")) / 2**20
    print(f"download: {plain:.1f} s")
    print(f"ingest of {stored:,} samples: {seconds:.1f} s, {megabytes:,.0f} MB, into {size:,.0f} MB")
    print(f"ratio: {seconds / plain:.2f}, of at most 3")
    print("analyze of the store: {:.1f} s, {:,.0f} MB".format(*cost("analyze", store)))


if __name__ == "__main__":
    main()
