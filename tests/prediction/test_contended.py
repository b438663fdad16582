"""Predictions for pools with an inner resource, instances, several loads and parallel calls."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import queues
from contended import Server, daily, regular, responses

import oplaws
from oplaws.fitting import replications

THREADS = Server(slots=32)
MODEL = """
[classes.all]
arrival_rate = 60
[devices.app]
servers = "unknown"
service_time = "40ms"
contention = { demand = "10ms" }
"""


@pytest.fixture(autouse=True)
def shorter_runs(monkeypatch):
    monkeypatch.setattr(replications, "STEPS", 60_000)


@pytest.fixture(scope="module")
def half_loaded(tmp_path_factory):
    return queues.save(THREADS.log(50, 12_000, 1), tmp_path_factory.mktemp("log") / "log.parquet")


def predict(source, **options):
    return oplaws.predict(source, **options).to_dict()


def shared_cpu(rate, demand=0.01, delay=0.03):
    """Processor sharing: the mean does not depend on the distributions."""
    return delay + demand / (1 - rate * demand)


def test_latency_at_a_heavier_load_from_a_log_and_from_its_model_file(half_loaded, tmp_path):
    oplaws.fit(half_loaded, tmp_path / "model.toml")
    for source in (half_loaded, tmp_path / "model.toml"):
        system = predict(source, rate=75)["system"]
        low, high = system["response_time_interval"]
        assert low < shared_cpu(75) < high
        assert system["response_time"] == pytest.approx(shared_cpu(75), rel=0.15)
    near = predict(half_loaded, rate=0.99 * system["max_throughput"])["system"]
    assert near["response_time_interval"][1] is None


def test_the_logged_load_gives_the_log(half_loaded):
    logged, system = responses(THREADS.log(50, 12_000, 1)), predict(half_loaded)["system"]
    expected = logged.mean(), np.quantile(logged, 0.95)
    assert (system["response_time"], system["response_time_p95"]) == pytest.approx(expected, rel=0.05)


def test_slots_add_nothing_and_the_inner_resource_or_instances_do(half_loaded):
    def ceiling(**change):
        return predict(half_loaded, rate=1000, **change)["system"]["max_throughput"]

    assert ceiling(with_servers=200) == pytest.approx(ceiling())
    assert ceiling(speed="app/shared=2") == pytest.approx(2 * ceiling())
    assert ceiling(with_instances=3) == pytest.approx(3 * ceiling())


def test_a_report_never_adds_slots_where_they_share_the_bottleneck(samples):
    advice = oplaws.report(samples / "servers/workers-u50.log.gz").to_dict()["advice"]
    assert (advice["servers"], advice["speed"]) == ({}, {"shop/shared": 2})


def test_a_model_written_by_hand_is_solved_simulated_and_searched(tmp_path):
    (model := tmp_path / "model.toml").write_text(MODEL)
    solved = oplaws.solve(model).to_dict()
    assert (solved["exact"], solved["classes"][0]["response_time"]) == (True, pytest.approx(shared_cpu(60)))
    oplaws.simulate(model, tmp_path / "log.parquet", jobs=20_000)
    system = oplaws.analyze(tmp_path / "log.parquet").to_dict()["system"]
    assert (system["response_time"], system["max_throughput"]) == pytest.approx(
        (shared_cpu(60), 100), rel=0.07
    )
    # 52 ms needs under 54.5 requests a second at each.
    assert predict(model, rate=300, limit="mean=52ms", find="instances")["found"]["instances"] == 6
    # M/M/2 at 30% gives D / (1 - 0.3²).
    two = predict(model, with_servers="app/shared=2")["system"]["response_time"]
    assert two == pytest.approx(0.03 + 0.01 / 0.91)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"10ms"', '"50ms"', "cannot be longer"),
        ('"10ms"', '"10ms", units = 0', "whole number"),
        ('"40ms"', '{ all = "40ms" }', "one service_time"),
        ('"unknown"', "2\ninstances = 3", "one for each instance"),
    ],
)
def test_mistakes_in_a_model_file_are_named(tmp_path, old, new, message):
    (model := tmp_path / "model.toml").write_text(MODEL.replace(old, new))
    with pytest.raises(oplaws.OplawsError, match=message):
        oplaws.solve(model)


def test_steps_of_load_predict_a_steady_rate_and_are_tested_on_the_heaviest(tmp_path):
    def in_steps(_, count, rng):
        return np.cumsum(rng.exponential(1 / np.repeat([25, 45, 65], count // 3)))

    visits = THREADS.log(0, 36_000, 1, arrivals=in_steps)
    log = queues.save(visits, tmp_path / "log.parquet")
    tested = oplaws.fit(log, tmp_path / "model.toml").to_dict()["validation"]
    assert (tested["throughput"], tested["predicted"]) == pytest.approx((65, shared_cpu(65)), rel=0.15)
    assert tested["measured"] == pytest.approx(responses(visits[24_000:]).mean(), rel=0.01)
    for source in (log, tmp_path / "model.toml"):
        result = predict(source, rate=70)
        assert result["system"]["response_time"] == pytest.approx(shared_cpu(70), rel=0.12)
        assert any("the lighter loads alone predict" in note for note in result["notes"])


def test_a_sampled_log_of_a_daily_cycle_predicts_a_steady_rate(tmp_path):
    log = queues.save(THREADS.log(50, 60_000, 1, arrivals=daily)[::5], tmp_path / "log.parquet")
    assert predict(log, rate=75, sample_rate=0.2)["system"]["response_time"] == pytest.approx(
        shared_cpu(75), rel=0.15
    )


def test_paced_threads_are_a_rate_and_regular_arrivals_queue_less(tmp_path):
    server = Server(delay=0.005)
    runs = [
        server.log(rate, 15_000, rate, arrivals=regular, start=1000 * n) for n, rate in enumerate((30, 60))
    ]
    log = queues.save(pd.concat(runs).assign(users=50), tmp_path / "log.parquet")
    system, truth = (
        predict(log, rate=80)["system"],
        responses(server.log(80, 40_000, 2, arrivals=regular)).mean(),
    )
    as_logged = predict(log)["system"]
    assert (as_logged["users"], as_logged["throughput"]) == (None, pytest.approx(40, rel=0.02))
    assert system["response_time"] == pytest.approx(truth, rel=0.2)
    assert system["response_time"] < 0.8 * shared_cpu(80, delay=0.005)


def test_past_what_a_light_log_vouches_for_nothing_is_predicted(tmp_path):
    log = queues.save(Server(units=math.inf).log(10, 2000, 1), tmp_path / "log.parquet")
    assert predict(log, load=1.5)["system"]["response_time"] == pytest.approx(0.04, rel=0.05)
    far = predict(log, load=100, limit="mean=1s")
    assert (far["stable"], far["system"]["response_time"], far["within_limits"]) == (None, None, False)


@pytest.mark.parametrize("sample_rate", [None, 0.25])
def test_parallel_calls_stay_parallel_and_network_time_is_kept(tmp_path, sample_rate):
    arrival = queues.poisson(2, 1000, np.random.default_rng(1))
    # 2 ms of own work, three calls at once of 10 ms each, and 5 ms on the network.
    call = {
        "device": "db",
        "arrival": arrival + 0.004,
        "start": arrival + 0.004,
        "completion": arrival + 0.014,
    }
    web = {
        "device": "web",
        "arrival": arrival,
        "start": arrival,
        "completion": arrival + 0.017,
        "busy": 0.002,
    }
    visits = pd.concat(pd.DataFrame(each).assign(job=range(1000)) for each in (web, call, call, call))
    log, options = queues.save(visits, tmp_path / "log.parquet"), {"servers": 12, "sample_rate": sample_rate}
    assert predict(log, **options)["system"]["response_time"] == pytest.approx(0.017, rel=0.03)
    oplaws.fit(log, tmp_path / "model.toml", **options)
    assert "parallel_calls = true" in (tmp_path / "model.toml").read_text()
    # With one server at db the three take turns, which adds 20 ms, and a little queueing.
    one = predict(log, with_servers="db=1", rate=1, **options)["system"]["response_time"]
    assert one == pytest.approx(0.0375, rel=0.03)


def test_a_released_file_with_contention_means_what_it_meant():
    path = Path(__file__).parents[1] / "fixtures/fitted_contention_v1.toml"
    shop = tomllib.loads(path.read_text())["devices"]["shop"]
    demand, units = shop["contention"]["demand"], shop["contention"].get("units", 1)
    system = predict(path, rate=1)["system"]
    assert system["max_throughput"] == pytest.approx(units / demand)
    assert system["response_time"] == pytest.approx(shop["service_time"], rel=0.02)
