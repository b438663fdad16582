"""Replicas and an autoscaler's target from a workload's metrics, against the queues that made them."""

import math

import numpy as np
import pytest
from cluster_metrics import Workload, cluster

import oplaws
from oplaws.errors import UsageError
from oplaws.fitting import replications

DELAY, DEMAND, LIMIT, REQUEST = 0.02, 0.01, 0.5, 0.25


def daily(seconds):
    return 100 * (1 + 0.8 * math.sin(seconds / 86_400 * 2 * math.pi))


LOADS = {
    "steady": {"rate": 60, "replicas": 3},
    "a daily cycle": {"rate": daily, "replicas": 4},
    "an autoscaler": {
        "rate": daily,
        "replicas": lambda t: max(2, math.ceil(daily(t) / 32)),
        "rollouts": (40_000,),
    },
}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(replications, "STEPS", 60_000)


def saved(folder, **load):
    return cluster(Workload(delay=DELAY, **load), seconds=86_400, scrape=300).save(folder / "metrics.json")


def waiting(rate_a_pod):
    return DEMAND / (LIMIT - rate_a_pod * DEMAND)


@pytest.mark.parametrize("load", LOADS)
def test_the_latency_on_other_replicas_is_predicted_whatever_the_load_did(load, tmp_path):
    found = oplaws.predict(saved(tmp_path, **LOADS[load]), rate=240, with_instances=8).to_dict()["system"]
    assert found["max_throughput"] == pytest.approx(8 * LIMIT / DEMAND, rel=0.01)
    assert found["response_time"] == pytest.approx(DELAY + waiting(30), rel=0.05)
    assert found["response_time_p95"] == pytest.approx(DELAY + math.log(20) * waiting(30), rel=0.15)


def test_replicas_and_the_autoscalers_target_come_from_a_model_file_too(tmp_path):
    oplaws.fit(saved(tmp_path, **LOADS["an autoscaler"]), tmp_path / "web.toml")
    result = oplaws.predict(tmp_path / "web.toml", rate=250, limit="mean=100ms", find="instances")
    most = (LIMIT - DEMAND / (0.1 - DELAY)) / DEMAND  # 37.5 requests a second at each pod
    assert result.to_dict()["found"]["instances"] == math.ceil(250 / most)
    target = result.to_dict()["autoscaler"]
    assert target["most_rate"] == pytest.approx(most, rel=0.02)
    assert target["target_utilization"] == pytest.approx(most * DEMAND / REQUEST / 1.1, rel=0.02)
    assert "averageUtilization: 13" in " ".join(str(result).split())


def test_threads_that_are_held_while_the_cpu_works_do_not_hide_its_queue(tmp_path):
    samples = cluster(Workload(delay=DELAY))
    for key, (times, _) in list(samples.series.items()):
        if ("__name__", "kube_pod_owner") in key:
            pod = {"namespace": "shop", "pod": dict(key)["pod"]}
            samples.add("tomcat_threads_busy_threads", times, 20 * (DELAY + waiting(20)), **pod)
            samples.add("tomcat_threads_config_max_threads", times, 8, **pod)
    found = oplaws.predict(samples.save(tmp_path / "m.json"), rate=1200, with_instances=30).to_dict()[
        "system"
    ]
    assert found["response_time"] == pytest.approx(DELAY + waiting(40), rel=0.02)


def under_a_quota(rate):
    """The response times of a pod that runs at full speed for its share of each 100 ms, and then stalls."""
    draw, now, period, left, times = np.random.default_rng(0), 0.0, -1, 0.0, []
    for arrival, work in zip(
        draw.exponential(1 / rate, 30_000).cumsum(), draw.exponential(DEMAND, 30_000), strict=True
    ):
        now = max(now, arrival)
        while True:
            if (current := int(now * 10 + 1e-9)) != period:
                period, left = current, LIMIT / 10
            run = min(work, left, (period + 1) / 10 - now)
            now, work, left = now + run, work - run, left - run
            if work < 1e-12:
                break
            now = (period + 1) / 10
        times.append(now - arrival)
    return np.array(times)


def test_a_pod_that_is_quick_at_light_load_is_still_expected_to_stall_near_its_limit(tmp_path):
    samples, light = cluster(Workload(rate=15, replicas=1, bounds=())), under_a_quota(15).mean()
    for key, (times, _) in samples.series.items():
        if ("__name__", "http_request_duration_seconds_sum") in key:
            samples.series[key] = times, times * 15 * light
    found = oplaws.predict(samples.save(tmp_path / "m.json"), rate=42.5).to_dict()["system"]
    assert found["response_time"] == pytest.approx(under_a_quota(42.5).mean(), rel=0.25)


def test_a_report_advises_replicas_from_the_most_that_there_were(samples):
    result = oplaws.report(samples / "prometheus/shop.txt.gz", service="web")
    assert "take web from 6 to 8 instances" in " ".join(str(result).split())
    assert result.to_dict()["advice"]["max_throughput"] == pytest.approx(8 * LIMIT / DEMAND, rel=0.01)


def test_a_loose_limit_does_not_set_the_autoscaler_at_saturation(tmp_path):
    found = oplaws.predict(saved(tmp_path), limit="mean=10s").to_dict()["autoscaler"]
    assert found["target_cores"] == pytest.approx(0.9 * LIMIT / 1.1)


def test_several_services_need_one_to_be_chosen(tmp_path):
    path = cluster(Workload(), Workload("mail", rate=5)).save(tmp_path / "m.json")
    with pytest.raises(UsageError, match=r"2 services.*--service NAME"):
        oplaws.predict(path, load=2)
    assert oplaws.predict(path, load=2, service="mail").to_dict()["system"]["throughput"] == pytest.approx(10)
