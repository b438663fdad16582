import re

import pytest
from reading import devices, notes, read, rejected, rows, text_of

from oplaws.errors import InputError
from oplaws.readers.linux.disks import disk_facts

WORK = ("completions", "busy", "job_seconds", "response_seconds")
# Ten seconds each: 50/s at 2.6 ms and 10% busy, then 100/s at 6 ms and 50% busy. Flushes are not requests.
QUIET, BUSY, IDLE = (500, 1, 1.3, 1.3), (1000, 5, 6, 6), (0, 0, 0, 0)
JSON = text_of("iostat-json/extended.json")


@pytest.mark.parametrize("name", ["human.txt", "old-midnight.txt", "excerpt.txt", "prefixed.txt"])
def test_every_layout_gives_the_same_work_without_the_report_since_boot(name):
    batch = read(text_of(f"iostat/{name}"))
    assert rows(batch, *WORK, device="sda") == [QUIET, BUSY]
    assert rejected(batch) == []


def test_the_cpu_counts_core_seconds_and_waiting_for_io_is_idle():
    batch = read(text_of("iostat/prefixed.txt"))
    assert rows(batch, "host", "end", "busy", "completions", device="cpu") == [
        ("db1", "03-13 10:00:10", 0.2 * 4 * 10, None),
        ("db1", "03-13 10:00:20", 0.4 * 4 * 10, None),
    ]
    assert (devices(batch)["cpu"].kind, devices(batch)["cpu"].servers) == ("cpu", 4)


def test_with_no_core_count_the_cpu_has_a_utilization_and_no_core_seconds():
    batch = read(text_of("iostat/excerpt.txt"))
    assert rows(batch, "busy", "utilization", device="cpu") == [(None, 0.2), (None, 0.4)]
    assert devices(batch)["cpu"].servers == 1
    assert "number of cores" in notes(batch)


def test_a_rotated_log_with_no_banner_takes_its_core_count_from_the_one_before(cli, tmp_path):
    for name in ("prefixed.txt", "excerpt.txt"):
        (tmp_path / name).write_text(text_of(f"iostat/{name}"))
    (cpu,) = [
        device for device in cli("analyze", tmp_path, "--json").json["devices"] if device["name"] == "cpu"
    ]
    assert (cpu["servers"], cpu["utilization"], cpu["busy_time"]) == pytest.approx((4, 0.3, 0.3 * 4 * 40))


def test_a_disk_that_z_leaves_out_was_idle():
    batch = read(text_of("iostat/idle-disks-omitted.txt"))
    assert rows(batch, *WORK, device="sda") == [QUIET, BUSY, IDLE]
    assert rows(batch, *WORK, device="sdb") == [IDLE, QUIET, QUIET]
    assert (rows(batch, "start")[0], batch.facts.clock) == (("03-02 09:00:00",), "utc")


def test_blank_lines_inside_a_table_do_not_make_its_disks_idle():
    batch = read(text_of("iostat/old-midnight.txt").replace("\n", "\n\n"))
    assert rows(batch, *WORK, device="vg_main-lv_database") == [QUIET, BUSY]


def test_a_damaged_row_is_rejected_and_not_taken_for_an_idle_disk():
    text = text_of("iostat/idle-disks-omitted.txt")
    lines = text.splitlines(keepends=True)
    place = [number for number, line in enumerate(lines) if line.startswith("sda")][2]
    batch = read("".join([*lines[:place], lines[place][:40] + "\n", *lines[place + 1 :]]))
    assert [line for line, _ in rejected(batch)] == [place + 1]
    assert "03-02 09:00:10" not in [start for (start,) in rows(batch, "start", device="sda")]


def test_a_time_of_day_takes_its_date_from_the_banner_and_passes_midnight():
    batch = read(text_of("iostat/old-midnight.txt"))
    assert rows(batch, "end", device="vg_main-lv_database") == [("03-13 23:59:55",), ("03-14 00:00:05",)]


def test_with_no_times_each_report_lasts_a_nominal_second():
    batch = read(text_of("iostat/no-times.txt"))
    assert rows(batch, "completions", "busy") == [(50, 0.1), (100, 0.5)]
    assert batch.facts.clock == "none"
    assert "-t" in notes(batch)


def test_each_appended_run_loses_its_own_first_report():
    first = text_of("iostat/human.txt")
    batch = read(first + first.replace(" 10:00:", " 11:00:").replace("db1", "db2"))
    assert rows(batch, "host", "start", *WORK)[1:3] == [
        ("db1", "03-13 10:00:10", *BUSY),
        ("db2", "03-13 11:00:00", *QUIET),
    ]


def test_a_hole_in_the_log_is_not_an_interval():
    text = text_of("iostat/human.txt").replace("10:00:20", "15:00:00")
    assert rows(read(text), "start", *WORK)[1] == ("03-13 14:59:50", *BUSY)


def test_a_single_report_gives_nothing_and_says_why():
    batch = read(text_of("iostat/human.txt").partition("03/13/26 10:00:10")[0])
    assert batch.records == 0
    assert "since boot" in notes(batch)


def test_without_x_there_is_throughput_and_no_busy_time():
    batch = read("Device tps kB_read/s kB_read\nsda 9.00 1.00 1\n\n" * 2)
    assert rows(batch, *WORK) == [(9, None, None, None)] * 2
    assert "-x" in notes(batch)


def test_a_group_repeats_the_work_of_its_disks():
    batch = read("Device tps await %util\nsda 9 1 5\n all 9 1 5\n\n" * 2)
    assert {name: device.part_of for name, device in devices(batch).items()} == {"sda": None, "all": "disks"}


def test_figures_with_no_decimals_are_noted():
    assert "--dec=0" in notes(read("Device tps await %util\nsda 9 0 5\n\n" * 2))
    assert "--dec=0" not in notes(read(text_of("iostat/idle-disks-omitted.txt")))


def test_colours_and_epoch_stamps_are_read():
    text = (
        text_of("iostat/human.txt")
        .replace("03/13/26 10:00:", "17733960")
        .replace("sda", "\x1b[32msda\x1b[0m")
    )
    assert rows(read(text), "start", *WORK, device="sda")[0] == ("03-13 10:00:00", *QUIET)


@pytest.mark.parametrize(
    "text",
    [
        JSON,
        re.sub(r"(\d)\.(\d\d)", r"\1,\2", JSON),
        JSON[: JSON.rindex("\n\t\t\t]")],
        JSON.replace('"statistics": [', '"statistics": [\n,'),
        JSON.replace('"nodename": "db1",', "").replace("\n\t\t\t]", '], "nodename": "db1"'),
    ],
    ids=["valid", "decimal commas", "never closed", "stray comma", "keys reordered"],
)
def test_json_is_read_with_the_faults_of_old_versions(text):
    batch = read(text)
    assert rows(batch, *WORK, device="sda") == [QUIET, BUSY]
    assert rows(batch, "host", "busy", device="cpu") == [("db1", 8), ("db1", 16)]


def test_json_cut_inside_a_report_keeps_those_before_it_and_the_run_after_it():
    batch = read(JSON[: JSON.rindex('"disk"')] + JSON.replace(" 10:00:", " 11:00:"))
    assert rows(batch, *WORK, device="sda") == [QUIET, QUIET, BUSY]
    assert len(rejected(batch)) == 1


@pytest.mark.parametrize(
    ("whole", "names"),
    [
        (None, "sda nvme0n1 xvda mmcblk0 cciss/c0d0 zram0 dev8-16 dev253-0 wwn-0x5000c500"),
        ("sda", "sda1 sda12"),
        ("nvme0n1", "nvme0n1p2"),
        ("cciss/c0d0", "cciss/c0d0p1"),
        ("dev8-16", "dev8-17"),
        ("disks", "dm-3 md127 vg0-root loop2 dev9-0 emcpowera"),
    ],
)
def test_a_name_tells_which_device_already_counts_the_work(whole, names):
    assert {disk_facts(name, None, 1.0).part_of for name in names.split()} == {whole}


TABLE = ("Device r/s w/s %util", "sda 30.00 10.00 25.00", "")


@pytest.mark.parametrize("mark", [" | ", "|", ",", ";", ": "])
def test_a_mark_may_stand_between_the_time_and_the_line(mark):
    batch = read("".join(f"2026-03-13 10:00:{at}{mark}{line}\n" for at in (10, 20) for line in TABLE))
    assert rows(batch, "end", "completions", "busy")[1:] == [("03-13 10:00:20", 400, 2.5)]
    assert rejected(batch) == []


def test_a_second_that_oswatcher_measured_stands_for_its_period_and_that_is_noted():
    reports = ("\n".join([f"zzz ***Fri Mar 13 10:00:{at} UTC 2026", *TABLE, ""]) for at in (10, 40))
    batch = read("Linux OSWbb v8.1.2\n" + "".join(reports))
    assert rows(batch, "end", "busy") == [("03-13 10:00:10", 7.5), ("03-13 10:00:40", 7.5)]
    assert rejected(batch) == []
    assert "one second in each" in notes(batch)


def test_lines_from_pdsh_are_refused_with_the_way_to_part_the_hosts():
    with pytest.raises(InputError, match="dshbak"):
        read("".join(f"{host}: {line}\n" for line in TABLE for host in ("db1", "10.0.0.2")))
