"""How well `oplaws predict` does, on real captures and on simulated runs. Prints the docs' tables.

python benchmarks/predict_accuracy.py [TRIALS]
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import oplaws
from oplaws.queueing import waiting_time

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))
import queues  # noqa: E402

NGINX = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" '
    '"$http_user_agent" $request_time $upstream_response_time $msec'
)
CAPTURES = {
    "haproxy/exp1": {"servers": 1},
    "haproxy/bursty2": {"servers": 2},
    "nginx/nginx": {"servers": 2, "log_format": NGINX},
}
SIMULATED = {
    "M/M/1": {},
    "M/G/4, scv 4": {"servers": 4, "scv": 4},
    "bursty, 2 servers": {"servers": 2, "arrivals": queues.on_and_off},
}
REQUESTS = 5000


def errors(predicted: dict, measured: dict) -> dict:
    low, high = predicted["response_time_interval"] or (np.inf, np.inf)
    return {
        "mean": (predicted["response_time"] or np.inf) / measured["response_time"] - 1,
        "p95": (predicted["response_time_p95"] or np.inf) / measured["response_time_p95"] - 1,
        "covered": low <= measured["response_time"] <= (high or np.inf),
    }


def capture(name: str, load: int) -> dict:
    """Fitted at 50%, and scored at another load. The formulas get the same fitted moments."""
    options, fitted = CAPTURES[name], ROOT / f"sample_logs/{name}-u50.log.gz"
    (device,) = oplaws.analyze(fitted, **options).to_dict()["devices"]
    measured = oplaws.analyze(ROOT / f"sample_logs/{name}-u{load}.log.gz", **options).to_dict()["system"]
    predicted = oplaws.predict(fitted, rate=measured["throughput"], **options).to_dict()["system"]
    queue = measured["throughput"], device["service_time"], device["servers"]
    waits = {
        "M/M/m": waiting_time(*queue),
        "two moments": waiting_time(*queue, device["service_scv"], device["arrival_scv"]),
    }
    formulas = {
        key: (wait + device["service_time"]) / measured["response_time"] - 1 for key, wait in waits.items()
    }
    return {
        "name": name,
        "load": load,
        "measured": measured["response_time"],
        **errors(predicted, measured),
        **formulas,
    }


def closed(clients: int) -> str:
    logs = str(ROOT / "sample_logs/pgbench/c{:02}.*")
    measured = oplaws.analyze(logs.format(clients), think_time=0.05).to_dict()["system"]
    predicted = oplaws.predict(logs.format(8), think_time=0.05, users=clients).to_dict()["system"]
    off = errors(predicted, measured)
    throughput = predicted["throughput"] / measured["throughput"] - 1
    return (
        f"| {clients} | {measured['response_time'] * 1000:.1f} ms | {off['mean']:+.0%} | {off['p95']:+.0%} "
        f"| {throughput:+.0%} |"
    )


def simulated(case: tuple[int, tuple[str, float, int]]) -> dict:
    seed, (system, load, _) = case
    logs = [queues.queue(u, REQUESTS, 2 * seed + i, **SIMULATED[system]) for i, u in enumerate((0.5, load))]
    response = (logs[1]["completion"] - logs[1]["arrival"]).to_numpy()
    measured = {"response_time": response.mean(), "response_time_p95": np.quantile(response, 0.95)}
    with tempfile.TemporaryDirectory() as folder:
        path = queues.save(logs[0], Path(folder, "log.parquet"))
        predicted = oplaws.predict(path, rate=REQUESTS / logs[1]["arrival"].max()).to_dict()["system"]
    return {"system": f"{system} at {load:.0%}", **errors(predicted, measured)}


def main() -> None:
    real = pd.DataFrame(capture(name, load) for name, load in product(CAPTURES, (30, 70, 85)))
    scored = ("mean", "p95", "M/M/m", "two moments")
    print(
        "| capture | load | measured mean | mean | p95 | M/M/m | two moments | in the interval |\n|---|"
        + "--:|" * 7
    )
    for row in real.to_dict("records"):
        cells = " | ".join(f"{row[key]:+.0%}" for key in scored)
        print(
            f"| {row['name']} | {row['load']}% | {row['measured'] * 1000:.0f} ms | {cells} | "
            f"{'yes' if row['covered'] else 'no'} |"
        )
    busier = real[real["load"] > 50]
    medians = " | ".join(f"{busier[key].abs().median():.1%}" for key in scored)
    print(f"| median size, at 70% and 85% | | | {medians} | |\n")

    print("| pgbench clients | measured mean | mean | p95 | throughput |\n|---|" + "--:|" * 4)
    print(closed(16), closed(32), "", sep="\n")

    replications = range(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    with ProcessPoolExecutor() as pool:
        runs = pd.DataFrame(pool.map(simulated, enumerate(product(SIMULATED, (0.7, 0.85), replications))))
    print("| simulated | runs | median error of the mean | of p95 | in the interval |\n|---|" + "--:|" * 4)
    for name, rows in [*runs.groupby("system", sort=False), ("all", runs)]:
        sizes = " | ".join(f"{rows[key].abs().median():.1%}" for key in ("mean", "p95"))
        print(f"| {name} | {len(rows)} | {sizes} | {rows['covered'].mean():.0%} |")


if __name__ == "__main__":
    main()
