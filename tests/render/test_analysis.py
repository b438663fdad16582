import json

import pandas as pd
import pytest
from rich.cells import cell_len

import oplaws


def test_the_summary_leads_with_the_answer(cli, samples):
    text = cli("analyze", samples / "tables/counters.csv", "--servers", 1).stdout
    assert text.startswith(
        "Bottleneck: disk_a, 80% busy (4 visits x 20 ms per request). It saturates at\n12.5 requests/s"
    )


@pytest.mark.parametrize(
    "source", ["haproxy/bursty2-u70.log.gz", "traces/shop-u75.jsonl.gz", "pgbench/c08.*"]
)
def test_the_summary_fits_80_columns_and_the_json_is_to_dict(cli, samples, source):
    result = oplaws.analyze(samples / source)
    assert max(map(cell_len, str(result).splitlines())) <= 80
    assert cli("analyze", samples / source, "--json").json == json.loads(json.dumps(result.to_dict()))


def test_names_from_a_log_stay_text(cli, tmp_path):
    names = ["=cmd()", "\x1b[2J[bold]", "x" * 150]
    pd.DataFrame({"device": names, "arrival": 0, "start": 0, "completion": [1, 2, 3]}).to_csv(
        tmp_path / "log.csv", index=False
    )
    text = cli(
        "analyze", tmp_path / "log.csv", "--time-unit", "s", "--servers", 1, "-o", tmp_path / "windows.csv"
    ).stdout
    assert "\\x1b[2J[bold]" in text
    assert max(map(len, text.splitlines())) <= 80
    assert "'=cmd()" in set(pd.read_csv(tmp_path / "windows.csv")["device"])


def test_windows_are_written_as_parquet(cli, samples, tmp_path):
    cli("analyze", samples / "tables/counters.csv", "--servers", 1, "-o", tmp_path / "windows.parquet")
    disk = pd.read_parquet(tmp_path / "windows.parquet").query("device == 'disk_a'")
    assert list(disk["utilization"]) == pytest.approx([0.8, 0.8])
    assert list(disk["start"]) == list(pd.date_range("2026-03-02 10:00Z", periods=2, freq="min"))


def test_a_store_gives_the_same_result_as_its_logs(samples, tmp_path):
    log = samples / "haproxy/bursty2-u30.log.gz"
    oplaws.ingest(log, store=tmp_path / "store")
    direct, stored = (oplaws.analyze(source).to_dict() for source in (log, tmp_path / "store"))
    assert [stored[key] for key in ("period", "system", "devices")] == [
        direct[key] for key in ("period", "system", "devices")
    ]


def test_the_summary_leaves_textbook_models_to_the_json(samples):
    result = oplaws.analyze(samples / "haproxy/bursty2-u70.log.gz")
    assert "M/G/2" not in str(result)
    assert result.to_dict()["devices"][0]["model"]["kendall"] == "M/G/2"
    assert any("assumes steady Poisson arrivals" in message for message in result.findings["message"])
