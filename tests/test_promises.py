"""What a release offered is still offered. `fixtures/surface.txt` only ever gains lines."""

import inspect
from pathlib import Path

import pytest

import oplaws
import oplaws.queueing
from oplaws.cli import COMMANDS, main
from oplaws.fitting import replications
from oplaws.options import Keywords
from oplaws.render.prometheus import METRICS

# These hold another command's result, or are keyed by the names of devices.
REPEATED = (
    "run.analyze.",
    "report.system.",
    "report.devices.",
    "report.advice.servers.",
    "report.advice.speed.",
    "report.advice.instances.",
)


def field_paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from field_paths(item, f"{path}.{key}")
    for item in value if isinstance(value, list) else ():
        yield from field_paths(item, path)


def results(samples, folder):
    log, model = samples / "haproxy/bursty2-u30.log.gz", samples.parent / "docs/shop.toml"
    (folder / "run.toml").write_text(f"[[sources]]\npath = '{log}'\n")
    yield "analyze", oplaws.analyze(samples / "tables/two-jobs.csv", time_unit="s", servers=1)
    yield "analyze", oplaws.analyze(samples / "pgbench/c08.*", think_time="50ms")
    yield "analyze", oplaws.analyze(samples / "servers/workers-u50.log.gz")
    yield "analyze", oplaws.analyze(samples / "prometheus/shop.txt.gz")
    (folder / "steps.csv").write_text("users,throughput\n1,100\n2,190\n4,330\n8,480\n16,540\n32,470\n")
    yield "analyze", oplaws.analyze(folder / "steps.csv")
    yield "fit", oplaws.fit(samples / "servers/threads-steps.log.gz")
    replicas = {"service": "web", "rate": 400, "limit": "p95=250ms", "find": "instances"}
    yield "predict", oplaws.predict(samples / "prometheus/shop.txt.gz", **replicas)
    yield "report", oplaws.report(samples / "tables/weeks.csv.gz", last="7d")
    yield "fit", oplaws.fit(log)
    yield "predict", oplaws.predict(log, limit="mean=1s")
    yield "predict", oplaws.predict(log, load="1,2")
    yield "check", oplaws.check(log, baseline=log, limit="p95=1ms")
    yield "solve", oplaws.solve("M/M/2", arrival_rate=1, service_time=1, percentile=95, states=1)
    yield "solve", oplaws.solve(model)
    yield "simulate", oplaws.simulate(model, jobs=100, fault="gap,from=40%,to=50%")
    yield "ingest", oplaws.ingest(log, folder / "store")
    yield "run", oplaws.run(folder / "run.toml")


def surface(samples, folder):
    """A line for each flag, function, keyword, metric, attribute and JSON field."""
    lines = {
        f"flag {name} {flag}"
        for name in COMMANDS
        for p in main.get_command(None, name).params
        for flag in p.opts
        if flag[0] == "-"
    }
    lines |= {f"keyword {key}" for key in Keywords.__annotations__} | {f"metric {name}" for name in METRICS}
    for module in (oplaws, oplaws.queueing, oplaws.queueing.laws):
        for name in getattr(module, "__all__", vars(module)):
            if inspect.isfunction(function := getattr(module, name)):
                lines |= {
                    f"argument {module.__name__}.{name} {each}"
                    for each in inspect.signature(function).parameters
                }
    for verb, result in results(samples, folder):
        lines |= {f"attribute {verb} {name}" for name in dir(result) if name[0] != "_"}
        fields = field_paths(result.to_dict(), verb)
        lines |= {f"field {path}" for path in fields if not path.startswith(REPEATED)}
    return lines


@pytest.fixture(autouse=True)
def shorter_runs(monkeypatch):
    monkeypatch.setattr(replications, "STEPS", 20_000)


def test_nothing_that_was_released_is_gone(samples, tmp_path):
    released = set((Path(__file__).parent / "fixtures/surface.txt").read_text().splitlines())
    assert len(released) > 500
    assert sorted(released - surface(samples, tmp_path)) == []
