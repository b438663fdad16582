"""A real Prometheus that scrapes node_exporter and the official Python client."""

import os
import time

import pytest
import requests
from metric_servers import free_address, needs, prometheus, running, wait_for
from prometheus_client import CollectorRegistry, Histogram, start_http_server

import oplaws

pytestmark = needs("prometheus", "prometheus-node-exporter")


def scrapes(source, metric):
    """How many samples the least scraped series has."""
    query = {"query": f"min(count_over_time({metric}[1h]))"}
    reply = requests.get(source.removeprefix("prometheus+") + "/api/v1/query", query, timeout=10).json()
    return sum(int(each["value"][1]) for each in reply["data"]["result"])


def test_what_real_exporters_say_is_measured(tmp_path):
    registry, node = CollectorRegistry(), free_address()
    latency = Histogram("http_request_duration_seconds", "", ["handler", "status"], registry=registry)
    latency.labels("/item", "200")
    application, _ = start_http_server(0, "127.0.0.1", registry)
    targets = {"shop": f"127.0.0.1:{application.server_port}", "node": node}
    collectors = ["--collector.disable-defaults", "--collector.cpu", "--collector.diskstats"]
    exporter = running(
        ["prometheus-node-exporter", f"--web.listen-address={node}", *collectors], f"http://{node}"
    )
    with application, exporter, prometheus(tmp_path, targets=targets) as source:
        wait_for(lambda: scrapes(source, "http_request_duration_seconds_count"))
        for status, seconds in [("200", 0.03)] * 90 + [("500", 0.2)] * 10:
            latency.labels("/item", status).observe(seconds)
        wait_for(lambda: scrapes(source, "http_request_duration_seconds_count") >= 2)
        time.sleep(2)  # the newest samples are left to settle
        result = oplaws.analyze(source)
        application.shutdown()
    system = result.to_dict()["system"]
    assert (system["completions"], system["failures"]) == pytest.approx((100, 10))
    assert system["response_time"] == pytest.approx(0.047)
    assert system["response_time_p95"] == pytest.approx(0.175)  # halfway through the bucket from 0.1 to 0.25
    assert result.devices.servers["cpu"] == os.cpu_count()
    assert 0 < result.devices.utilization["cpu"] <= 1.1
