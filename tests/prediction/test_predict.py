import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import queues

import oplaws
from oplaws.errors import InputError, UsageError
from oplaws.fitting import replications
from oplaws.fitting.service_shape import family, shape

MM1 = "[classes.all]\narrival_rate = 25\n[devices.app]\nservice_time = 0.02\n"


@pytest.fixture(autouse=True)
def shorter_runs(monkeypatch):
    monkeypatch.setattr(replications, "STEPS", 100_000)


@pytest.fixture
def model(tmp_path):
    def write(text=MM1):
        (tmp_path / "model.toml").write_text(text)
        return tmp_path / "model.toml"

    return write


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Gamma service times with a mean of exactly 20 ms and an scv of 0.5, at 50% load."""
    rng = np.random.default_rng(0)
    service = queues.times(1, 0.5, 20_000, rng)
    visits = queues.served(queues.poisson(25, 20_000, rng), service * 0.02 / service.mean())
    return queues.save(visits, tmp_path_factory.mktemp("predict") / "log.parquet")


def test_a_log_predicts_what_pollaczek_and_khinchine_do(log):
    result = oplaws.predict(log, rate=37.5).to_dict()
    truth = 0.02 + 0.75 / 0.25 * 0.02 * 1.5 / 2
    low, high = result["system"]["response_time_interval"]
    assert (result["stable"], result["method"]) == (True, "replay")
    assert result["system"]["response_time"] == pytest.approx(truth, rel=0.04)
    assert 0.7 * truth < low < truth < high < 1.4 * truth


def test_a_model_file_predicts_what_its_log_does(log, tmp_path):
    oplaws.fit(log, tmp_path / "model.toml")
    from_log, from_file = (
        oplaws.predict(source, load=1.4).to_dict()["system"] for source in (log, tmp_path / "model.toml")
    )
    for key in ("response_time", "response_time_p95"):
        assert from_file[key] == pytest.approx(from_log[key], rel=0.05)
    assert (tmp_path / "model.toml").stat().st_size < 5000


def test_a_product_form_model_is_solved_exactly(model):
    result = oplaws.predict(model(), load=1.5).to_dict()
    assert (result["method"], result["system"]["response_time"]) == ("exact", pytest.approx(0.08))
    assert result["system"]["response_time_p95"] == pytest.approx(0.08 * math.log(20), rel=0.05)


def test_more_servers_and_a_faster_device(model):
    pool = oplaws.predict(model(), load=3, with_servers={"app": 2}).to_dict()["system"]
    assert pool["response_time"] == pytest.approx(0.02 / (1 - 0.75**2))
    assert oplaws.predict(model(), speed="app=2").to_dict()["system"]["response_time"] == pytest.approx(
        0.01 / 0.75
    )


def test_past_saturation_there_are_no_times(log):
    result = oplaws.predict(log, rate=60).to_dict()
    assert (
        result["stable"],
        result["system"]["response_time"],
        result["system"]["response_time_interval"],
    ) == (False, None, None)
    assert result["system"]["throughput"] == pytest.approx(50, rel=0.001)


def test_the_most_load_under_a_limit(model):
    # In M/M/1, p95 = ln(20) / (mu - lambda).
    found = oplaws.predict(model(), limit="p95=200ms").to_dict()["found"]
    assert found["arrival_rate"] == pytest.approx(50 - math.log(20) / 0.2, rel=0.02)
    assert oplaws.predict(model(), limit="utilization=80%").to_dict()["found"]["load"] == pytest.approx(
        1.6, rel=0.002
    )
    assert oplaws.predict(model(), limit="mean=10ms").to_dict()["found"] is None


def test_the_fewest_servers_under_a_limit(model):
    # At 4 erlangs, Erlang C gives mean responses of 31.1 ms with 5 servers, and 22.8 ms with 6.
    result = oplaws.predict(model(), rate=200, limit="mean=25ms", find="servers").to_dict()
    assert (result["found"]["device"], result["found"]["servers"]) == ("app", 6)


def test_users_of_a_closed_load(model):
    closed = model("[classes.all]\nusers = 1\nthink_time = 1\n[devices.app]\nservice_time = 1\n")
    # Two users: the states 0, 1 and 2 at the device weigh 1, 2 and 2.
    assert oplaws.predict(closed, users=2).to_dict()["system"]["throughput"] == pytest.approx(0.8)
    assert oplaws.predict(closed, limit="mean=1.6s").to_dict()["found"]["users"] == 2


def test_a_sweep_gives_a_curve(model):
    curve = oplaws.predict(model(), load="0.5,1,2.5").curve
    assert list(curve["stable"]) == [True, True, False]
    assert list(curve["response_time"][:2]) == pytest.approx([0.02 / 0.75, 0.04])


def test_held_workers_saturate_before_any_device_is_busy(model):
    text = (
        "[classes.all]\narrival_rate = 25\n[devices.web]\nservers = 2\nservice_time = 0.001\ncalls = "
        "['api']\n"
    )
    result = oplaws.predict(model(text + "[devices.api]\nservers = 'inf'\nservice_time = 0.099\n")).to_dict()
    assert (result["stable"], result["system"]["max_throughput"]) == (False, pytest.approx(20, rel=0.05))


def test_a_trace_is_fitted_with_its_calls(samples):
    devices = oplaws.fit(
        samples / "traces/shop-u30.jsonl.gz", servers={"web": 4, "cache": 2, "db": 1}
    ).devices
    assert (devices.loc["web", "calls"], devices.loc["db", "visit_ratio"]) == (["cache", "db"], 3)


def test_bursts_are_kept_in_the_model_file(tmp_path):
    visits = queues.queue(0.5, 40_000, 0, arrivals=queues.on_and_off)
    text = str(oplaws.fit(queues.save(visits, tmp_path / "log.parquet")))
    bursts = tomllib.loads(text)["classes"]["all"]["bursts"]
    assert bursts == pytest.approx({"ratio": 2, "share": 0.5, "length": 10 / 25}, rel=0.25)


def test_a_real_server_is_predicted_from_a_lighter_run(samples):
    predicted = oplaws.predict(samples / "haproxy/bursty2-u50.log.gz", rate=40.363).to_dict()["system"]
    assert predicted["response_time"] == pytest.approx(0.1965, rel=0.15)  # as measured in bursty2-u70


@pytest.mark.parametrize(
    ("scv", "name"), [(0, "constant"), (0.4, "gamma"), (1, "exponential"), (3, "lognormal")]
)
def test_the_family_of_service_times_is_recognised(scv, name):
    nearest = family(queues.times(0.02, scv, 20_000, np.random.default_rng(0)), 0)
    assert (nearest.name, nearest.fits) == (name, True)


def test_two_modes_fit_no_family_and_keep_their_shape():
    times = np.repeat([1.0, 11.0], [913, 87])
    assert not family(times, 0).fits
    assert np.array(shape(times)) == pytest.approx(
        np.array([[0.913, 1 / 1.87], [0.087, 11 / 1.87]]), rel=0.001
    )


def test_a_log_with_no_capacity_in_it_says_what_to_give(tmp_path):
    path = queues.save(queues.queue(0.001, 200, 0, servers=100).drop(columns="start"), tmp_path / "log.csv")
    with pytest.raises(InputError, match="--servers app=N"):
        oplaws.predict(path, load=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load": 2, "rate": 3}, "only one of"),
        ({"load": "-1"}, "above 0"),
        ({"users": 5}, "--think-time"),
        ({"speed": "ap=2"}, "Did you mean 'app'"),
        ({"limit": "p95=250"}, "no unit"),
        ({"limit": "p97=1s"}, "cannot be limited"),
        ({"find": "servers"}, "needs a limit"),
    ],
)
def test_a_question_that_cannot_be_asked_is_refused(model, options, message):
    with pytest.raises(UsageError, match=message):
        oplaws.predict(model(), **options)


def test_a_damaged_measured_table_is_named(model):
    with pytest.raises(UsageError, match=r"measured\.devices\.app\.latency"):
        oplaws.predict(model(MM1 + "[measured.devices.app]\nlatency = [1]\n"))


def system(sources, **options):
    return oplaws.predict(sources, **options).to_dict()["system"]


def test_long_jobs_that_come_in_spells_are_replayed_so(tmp_path):
    truth = queues.in_spells(0.7, 40_000, 2).eval("completion - arrival").mean()
    log = queues.save(queues.in_spells(0.4, 10_000, 1), tmp_path / "log.parquet")
    assert truth > 2 * 0.02 / (1 - 0.7)  # what the same times would give if shuffled
    assert system(log, rate=35)["response_time"] == pytest.approx(truth, rel=0.25)


def test_time_outside_the_queue_keeps_a_closed_load_away(tmp_path):
    def delayed(users, count):
        return queues.closed(users, count, users).eval("arrival = arrival - 0.03")

    truth = delayed(20, 20_000)
    result = system(queues.save(delayed(12, 4000), tmp_path / "log.parquet"), users=20, servers=2)
    assert result["throughput"] == pytest.approx(len(truth) / truth["completion"].max(), rel=0.04)
    assert result["response_time"] == pytest.approx(truth.eval("completion - arrival").mean(), rel=0.06)


def test_a_closed_model_from_counters_gives_back_its_own_log(samples):
    measured = oplaws.analyze(samples / "pgbench/c08.*").to_dict()["system"]
    predicted = system(samples / "pgbench/c08.*")
    for name in ("throughput", "response_time"):
        assert predicted[name] == pytest.approx(measured[name], rel=0.01)


def test_counters_keep_the_response_time_that_they_logged(tmp_path):
    path = queues.save_counters(tmp_path / "a.csv", "a", 20, completions=10, busy_time=0.1, job_seconds=0.6)
    result = system(path, servers=1)
    assert result["response_time"] == pytest.approx(0.06)
    assert result["response_time_p95"] > 0.06


def test_a_cpu_that_counts_no_completions_still_saturates(tmp_path):
    for name in "ab":
        queues.save_counters(tmp_path / f"{name}.csv", name, 20, completions=10, busy_time=0.1)
    queues.save_counters(tmp_path / "cpu.csv", "cpu", 20, busy_time=0.8)
    result = oplaws.predict(tmp_path, servers=1, load=1.5).to_dict()
    assert (result["stable"], result["system"]["bottleneck"]) == (False, "cpu")
    assert oplaws.predict(tmp_path, servers=1, load=1.5, with_servers="cpu=2").to_dict()["stable"]
    with pytest.raises(UsageError, match="no latency is predicted for cpu"):
        oplaws.predict(tmp_path, servers=1, limit="cpu.p95=1s")


def test_a_device_whose_busy_time_comes_from_counters_saturates_among_logged_ones(tmp_path):
    visits = queues.tandem(25, 2500, 1, {"web": (0.005, 1), "db": (0.02, 1)})
    queues.save(
        visits.assign(start=visits["start"].where(visits["device"] == "web")), tmp_path / "log.parquet"
    )
    queues.save_counters(tmp_path / "db.csv", "db", 100, busy_time=0.5)
    result = oplaws.predict(tmp_path, servers=1, load=2.5).to_dict()
    assert (result["stable"], result["system"]["bottleneck"]) == (False, "db")


def test_a_cluster_that_backfills_gets_its_ceiling_and_no_latency(tmp_path):
    rng = np.random.default_rng(0)
    arrival, cores = queues.poisson(1, 1000, rng), rng.choice([1, 8], 1000)
    jobs = queues.served(arrival, np.ones(1000), 999).assign(servers_held=cores)  # none ever waits
    log = queues.save(jobs, tmp_path / "log.parquet")
    oplaws.fit(log, tmp_path / "model.toml", servers=8)
    for source in (log, tmp_path / "model.toml"):
        result = oplaws.predict(source, servers=8, load=1.5).to_dict()
        assert (result["stable"], result["method"], result["system"]["response_time"]) == (
            True,
            "bounds",
            None,
        )
        assert result["system"]["max_throughput"] == pytest.approx(8 / cores.mean(), rel=1e-4)


def test_response_times_are_not_given_servers_after_the_fit(tmp_path):
    log = queues.save(queues.queue(0.7, 150, 1).drop(columns="start"), tmp_path / "log.parquet")
    oplaws.fit(log, tmp_path / "model.toml")
    for source, option in ((log, "with_servers"), (tmp_path / "model.toml", "servers")):
        with pytest.raises(InputError, match="include waiting"):
            oplaws.predict(source, **{option: 2})


def test_percentiles_follow_an_exact_mean_up_to_saturation(model):
    result = system(model(), load=1.998)
    assert result["response_time_p95"] > result["response_time"] == pytest.approx(20)


def test_the_wait_that_a_trace_does_not_show_is_given_apart(samples):
    source, servers = samples / "traces/shop-u75.jsonl.gz", {"web": 4, "db": 1, "cache": 2}
    result = oplaws.predict(source, servers=servers).to_dict()
    wait = float(re.search(r"wait of (\S+) ms", " ".join(result["notes"]))[1]) / 1000
    assert result["system"]["response_time"] - wait == pytest.approx(0.128, rel=0.1)  # as the traces have it


def test_a_fitted_file_of_version_1_still_predicts_and_serves_as_a_baseline(tmp_path):
    """It was fitted to 4,000 jobs through `stages` at 25 a second."""
    fitted, stages = (
        Path(__file__).parents[1] / "fixtures/fitted_v1.toml",
        {"web": (0.01, 1), "db": (0.02, 1)},
    )
    assert system(fitted, rate=30)["response_time"] == pytest.approx(0.01 / 0.7 + 0.02 / 0.4, rel=0.1)
    for slower, verdict in ((1, "pass"), (1.3, "fail")):
        run = queues.save(
            queues.tandem(30, 3000, 2, stages | {"db": (0.02 * slower, 1)}), tmp_path / "run.parquet"
        )
        assert oplaws.check(run, baseline=fitted).verdict == verdict
