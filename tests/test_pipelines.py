"""Pipeline files, and the recipes that schedule them."""

import json
import os
import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
import queues
from click.testing import CliRunner
from store_logs import BEGINNING, append, line, write

import oplaws
from oplaws.cli import main
from oplaws.errors import InputError, UsageError
from oplaws.verbs.check import run_check

RECIPES = Path(__file__).parent.parent / "pipelines/recipes"
SOURCE = '[[sources]]\npath = "logs"\n'


@pytest.fixture
def checkout(tmp_path, samples):
    shutil.copytree(samples.parent / "pipelines", tmp_path / "pipelines")
    (tmp_path / "sample_logs").symlink_to(samples)
    return tmp_path


@pytest.fixture
def pipeline(tmp_path):
    (tmp_path / "logs").mkdir()
    queues.save(queues.queue(0.5, 500, 0), tmp_path / "logs/a.csv")

    def write(text):
        (tmp_path / "nightly.toml").write_text(text)
        return tmp_path / "nightly.toml"

    return write


def shell(command, checkout):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"PATH": path}
    done = subprocess.run(command, shell=True, cwd=checkout, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def metrics(path):
    lines = [line.rsplit(" ", 1) for line in path.read_text().splitlines() if not line.startswith("#")]
    return {name: float(value) for name, value in lines}


def test_the_check_pipeline_passes_a_busier_run_and_writes_its_outputs(cli, checkout):
    cli("run", checkout / "pipelines/ci-check.toml")
    (summary,), (junit,) = (checkout.glob(f"out/*/{name}") for name in ("summary.md", "junit.xml"))
    assert summary.read_text().startswith("### Latency check: pass")
    assert ElementTree.parse(junit).getroot().get("failures") == "0"


def test_the_cron_recipe_is_silent_and_writes_dated_outputs(checkout):
    days = {f"{datetime.now(UTC):%Y-%m-%d}"}
    for command in re.findall(r"^[^#].* (oplaws run .*)", (RECIPES / "crontab").read_text(), re.MULTILINE):
        done = shell(command.replace("/opt/oplaws", str(checkout)), checkout)
        assert done.stdout + done.stderr == ""
    days.add(f"{datetime.now(UTC):%Y-%m-%d}")
    assert any((checkout / f"out/weekly-report/{day}.html").exists() for day in days)
    assert len(pd.read_parquet(checkout / "out/server-logs/windows.parquet")) >= 24
    assert any("limit_reached" in name for name in metrics(checkout / "out/weekly-report/oplaws.prom"))


def test_the_systemd_timer_names_a_pipeline_that_exists(checkout):
    (timer,) = RECIPES.glob("oplaws@*.timer")
    command = re.search(
        r"ExecStart=\S*oplaws run /opt/oplaws/(\S+)", (RECIPES / "oplaws@.service").read_text()
    )
    assert (checkout / command[1].replace("%i", timer.stem.partition("@")[2])).exists()


def test_a_failed_check_is_the_exit_status(cli, checkout):
    path = checkout / "pipelines/ci-check.toml"
    path.write_text(
        path.read_text().replace(
            'haproxy/exp1-u70.log.gz"', 'tables/exp1-u30-slower.csv.gz"\ntime_unit = "s"'
        )
    )
    assert cli("run", path, "--json", status=1).json["check"]["cause"] == {
        "device": "exp1",
        "kind": "slowdown",
    }


def test_each_run_adds_only_what_is_new(pipeline, tmp_path):
    path = pipeline(f'store = "store"\nservers = 1\n{SOURCE}[analyze]\noutput = "a.json"')
    assert [oplaws.run(path).ingest.added for _ in range(2)] == [500, 0]
    queues.save(queues.queue(0.5, 300, 1).assign(device="db"), tmp_path / "logs/b.csv")
    assert oplaws.run(path).ingest.added == 300
    assert json.loads((tmp_path / "a.json").read_text())["system"]["completions"] == 800


def test_sources_have_their_own_options_and_steps_their_own_period(pipeline, tmp_path):
    (tmp_path / "s.csv").write_text("arrival,start,completion\n0,0,1\n8,8,10\n")
    (tmp_path / "ms.csv").write_text("arrival,start,completion\n7000,7000,9000\n")
    sources = "".join(
        f'[[sources]]\npath = "{unit}.csv"\ntime_unit = "{unit}"\ndevice = "{unit}"\n' for unit in ("s", "ms")
    )
    result = oplaws.run(pipeline(f'servers = 1\nfrom = 1\n{sources}[analyze]\nlast = "4s"'))
    assert result.analyze.devices["utilization"].to_dict() == {"ms": 0.5, "s": 0.5}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["logs", "ms.csv", "nightly.toml", "s.csv"]


def test_metrics_hold_the_headline_figures_with_names_escaped(pipeline, tmp_path):
    pd.DataFrame({"device": ['a"b\\'], "arrival": 0, "start": 2, "completion": 10}).to_csv(
        tmp_path / "logs/a.csv", index=False
    )
    oplaws.run(pipeline(f'metrics = "m.prom"\ntime_unit = "s"\nservers = 2\n{SOURCE}'))
    found = metrics(tmp_path / "m.prom")
    assert found['oplaws_device_utilization_ratio{pipeline="nightly",device="a\\"b\\\\"}'] == 0.4
    assert found['oplaws_headroom_ratio{pipeline="nightly"}'] == 1.5


def test_one_bad_log_is_an_error_but_stops_no_output(pipeline, tmp_path):
    (tmp_path / "logs/b.csv").write_text("arrival,completion\n" + "x,y\n" * 10)
    with pytest.raises(InputError, match=r"(?s)b\.csv.*written without it"):
        oplaws.run(pipeline(f'store = "store"\nmetrics = "m.prom"\n{SOURCE}'))
    assert metrics(tmp_path / "m.prom")['oplaws_ingest_failed{pipeline="nightly"}'] == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('stor = "s"\n' + SOURCE, "stor: there is no such key. Did you mean 'store'"),
        (SOURCE + 'timezon = "UTC"', r"sources\.1\.timezon: .*Did you mean 'timezone'"),
        (SOURCE + 'timezone = "Europe/Berln"', r"sources\.1\.timezone: .*Europe/Berlin"),
        (SOURCE + "timezone = 2", r"sources\.1\.timezone: 2 does not belong"),
        (SOURCE + '[report]\nlimit = "p95=3"', r"report\.limit: .*no unit"),
        (SOURCE + '[report]\noutput = "a.pdf"', r"report\.output: .*\.html"),
        (SOURCE + '[report]\noutput = "{week}.html"', r"report\.output: \{week\}"),
        (SOURCE + '[check]\nwarn_only = "yes"', r"check\.warn_only: .*true or false"),
        (SOURCE + '[check]\nlast = "a week"', r"check\.last: .*not a duration"),
        ("servers = { db = 0 }\n" + SOURCE, "servers: .*number of servers"),
        ('retention = "90d"\n' + SOURCE, "retention: only a store"),
        ('store = "s"', "sources: it is missing"),
        ("[[sources]]\n", r"sources\.1\.path: it is missing"),
        ("store = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_by_its_key_before_anything_runs(pipeline, text, message):
    with pytest.raises(UsageError, match=r"nightly\.toml: .*" + message):
        oplaws.run(pipeline(text))


CHECKED = f"""store = "store"
metrics = "m.prom"
servers = 1
{SOURCE}[check]
limit = "utilization=99%"
output = ["c.xml", "c.md", "c.json"]
"""


def raising(error):
    def fail(*arguments):
        raise error

    return lambda folder, patch: patch.setattr("oplaws.verbs.run.run_check", fail)


def writing(name, text):
    return lambda folder, patch: (folder / name).write_text(text)


@pytest.mark.parametrize(
    ("harm", "status", "ingest_failed", "message"),
    [
        (writing("store/oplaws-manifest.json", "{"), 2, 1, "manifest is damaged"),
        (lambda folder, patch: shutil.rmtree(folder / "logs"), 2, 1, "no such file"),
        (writing("nightly.toml", CHECKED.replace("servers", "severs")), 2, 1, "no such key"),
        (raising(MemoryError()), 2, 0, "Out of memory"),
        (raising(KeyError("s3://me:secret@logs")), 2, 0, "(KeyError: 's3://logs')"),
        (raising(SystemExit(143)), 143, 0, "stopped before it finished"),
    ],
    ids=["manifest", "logs", "pipeline file", "memory", "bug", "SIGTERM"],
)
def test_a_failed_run_leaves_no_pass(
    cli, pipeline, tmp_path, monkeypatch, harm, status, ingest_failed, message
):
    def state():
        found = metrics(tmp_path / "m.prom")
        own = [found[f'oplaws_{name}{{pipeline="nightly"}}'] for name in ("run_failed", "ingest_failed")]
        return *own, found['oplaws_check_verdict{pipeline="nightly",verdict="pass"}']

    cli("run", path := pipeline(CHECKED))
    assert state() == (0, 0, 1)
    harm(tmp_path, monkeypatch)
    failed = CliRunner().invoke(main, ["run", str(path)], catch_exceptions=False)
    assert failed.exit_code == status
    assert message in failed.stderr or status == 143
    assert state() == (1, ingest_failed, 0)
    assert message in ElementTree.parse(tmp_path / "c.xml").find(".//error").get("message")
    assert (tmp_path / "c.md").read_text().startswith("### Latency check: error")
    assert json.loads((tmp_path / "c.json").read_text())["verdict"] is None


def test_a_pipeline_file_that_is_not_toml_still_fails_in_its_metrics(cli, pipeline, tmp_path):
    cli("run", pipeline(CHECKED + "[report"), status=2)
    assert metrics(tmp_path / "m.prom")['oplaws_run_failed{pipeline="nightly"}'] == 1


def test_the_metrics_show_a_run_that_has_not_ended(pipeline, tmp_path, monkeypatch):
    def look(*arguments):
        seen.append(metrics(tmp_path / "m.prom")['oplaws_run_in_progress{pipeline="nightly"}'])
        return run_check(*arguments)

    oplaws.run(path := pipeline(CHECKED))
    seen = []
    monkeypatch.setattr("oplaws.verbs.run.run_check", look)
    oplaws.run(path)
    assert [*seen, metrics(tmp_path / "m.prom")['oplaws_run_in_progress{pipeline="nightly"}']] == [1, 0]


def test_a_stray_date_does_not_set_the_metric_that_shows_stale_logs(pipeline, tmp_path):
    append(write(tmp_path / "logs/a.csv", range(100)), line(20_000, 86_400))
    oplaws.run(pipeline(f'metrics = "m.prom"\nlast = "7d"\n{SOURCE}'))
    end = metrics(tmp_path / "m.prom")['oplaws_period_end_timestamp_seconds{pipeline="nightly"}']
    assert end == BEGINNING.timestamp() + 99


def test_a_pipeline_may_lie_in_a_folder_with_brackets(tmp_path):
    write(tmp_path / "p[1]/logs/a.csv", range(5))
    (tmp_path / "p[1]/p.toml").write_text('store = "store"\n[[sources]]\npath = "logs/*.csv"\n')
    assert oplaws.run(tmp_path / "p[1]/p.toml").ingest.added == 5
