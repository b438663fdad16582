import json

import pytest
from reading import devices, notes, read, rejected, rows, text_of

from oplaws.errors import InputError

WORK = ("completions", "busy", "job_seconds", "response_seconds")
QUIET, BUSY = (500, 1, 1.3, 1.3), (1000, 5, 6, 6)  # in ten seconds
ALL_TABLES, FRENCH = text_of("sar/all-tables.txt"), text_of("sar/french-idle-omitted.txt")
SADF = text_of("sadf/two-hosts.csv")
CPU_COLUMNS = "# hostname;interval;timestamp;CPU;%user;%iowait;%idle"


def cpu_report(date, *stamps):
    samples = "".join(f"{stamp}  all 25.00 75.00\n" for stamp in stamps[1:])
    return f"Linux 6.1.0 (db1) \t{date} \t_x86_64_\t(4 CPU)\n\n{stamps[0]}  CPU %user %idle\n{samples}"


def test_each_table_passes_midnight_on_its_own_and_no_interval_spans_a_restart():
    batch = read(ALL_TABLES)
    assert rows(batch, "start", "end", "completions", "busy", device="sda") == [
        ("03-13 23:40:00", "03-13 23:50:00", 30_000, 60),
        ("03-13 23:50:00", "03-14 00:00:00", 60_000, 300),
        ("03-14 00:30:00", "03-14 00:40:00", 30_000, 60),
    ]
    assert rows(batch, "end", "busy", device="cpu") == [("03-13 23:50:00", 240), ("03-14 00:00:00", 480)]
    assert rejected(batch) == []


def test_cores_are_parts_of_the_cpu_and_one_that_is_switched_off_is_not_busy():
    batch = read(ALL_TABLES)
    assert rows(batch, "busy", device="cpu1") == [(0,)]
    assert {name: (d.kind, d.servers, d.part_of, d.host) for name, d in devices(batch).items()} == {
        "cpu": ("cpu", 2, None, "db1"),
        "cpu0": ("core", 1, "cpu", "db1"),
        "cpu1": ("core", 1, "cpu", "db1"),
        "sda": ("disk", 1, None, "db1"),
    }


def test_a_translated_report_with_idle_disks_left_out_covers_the_whole_time():
    batch = read(FRENCH)
    assert rows(batch, "end", *WORK, device="sda")[0] == ("04-03 10:00:10", *QUIET)
    assert rows(batch, "end", "busy", device="sda")[1:] == [("04-03 10:00:20", 0), ("04-03 10:00:30", 0)]
    assert rows(batch, "start", "busy", device="sdb") == [("04-03 10:00:00", 0), ("04-03 10:00:20", 5)]
    assert rejected(batch) == []


def test_a_row_that_was_cut_short_is_rejected_and_not_taken_for_an_idle_disk():
    batch = read(ALL_TABLES.replace("6.00     50.00", ""))
    assert (rows(batch, "busy", device="sda"), len(rejected(batch))) == ([(60,), (60,)], 1)


def test_a_date_that_does_not_show_its_order_is_noted_and_can_be_corrected():
    text = cpu_report("01/02/26", "10:00:00", "10:00:10")
    assert rows(read(text), "end") == [("01-02 10:00:10",)]
    assert "--time-format '%d/%m/%y'" in notes(read(text))
    corrected = read(text, time_format="%d/%m/%y")
    assert (rows(corrected, "end"), notes(corrected)) == ([("02-01 10:00:10",)], "")


@pytest.mark.parametrize(
    "text",
    [
        cpu_report("2026年03月13日", "14时00分00秒", "14时00分10秒"),
        cpu_report("13.03.2026", "14.00.00", "14.00.10"),
    ],
)
def test_other_locales_clocks_are_read(text):
    assert rows(read(text), "start", "busy") == [("03-13 14:00:00", 10)]


def test_a_change_of_the_clocks_is_survived_with_a_zone_and_rejected_without():
    text = cpu_report("2026-10-25", "02:40:00", "02:50:00", "02:00:00", "02:10:00")
    assert rows(read(text, timezone="Europe/Berlin"), "end", "busy") == [
        ("10-25 00:50:00", 600),
        ("10-25 01:00:00", 600),
        ("10-25 01:10:00", 600),
    ]
    assert [(line, "--timezone" in why) for line, why in rejected(read(text))] == [(5, True)]


def test_a_row_since_boot_is_left_out():
    batch = read(cpu_report("2026-03-13", "10:00:00", "10:00:00"))
    assert (batch.records, "since boot" in notes(batch)) == (0, True)


def test_stolen_time_is_busy_and_noted():
    batch = read(f"{CPU_COLUMNS};%steal\nvm;10;1773396010;-1;20.00;10.00;40.00;30.00\n")
    assert (rows(batch, "utilization"), "%steal" in notes(batch)) == ([(0.5,)], True)


@pytest.mark.parametrize(
    "text",
    [
        "Linux 6.1.0 (db1) 2026-03-13\n\n10:00:00 proc/s cswch/s\n10:00:10 1.00 900.00\n",
        "# hostname;interval;timestamp;proc/s;cswch/s\ndb1;10;1773396010;1.00;900.00\n",
    ],
)
def test_a_report_of_other_things_is_refused_with_the_command_to_run(text):
    with pytest.raises(InputError, match=r"no table of CPU or disk use.* -u -P ALL -d"):
        read(text)


def test_sadf_weighs_rows_by_their_interval_and_keeps_hosts_apart():
    batch = read(SADF)
    assert rows(batch, "start", *WORK, device="sda", host="db1") == [
        ("03-13 10:00:00", *QUIET),
        ("03-13 10:00:15", *BUSY),
    ]
    assert rows(batch, *WORK, host="db2") == [(100, 0.2, 0.2, 0.2)]
    assert (rows(batch, "utilization", device="cpu"), batch.facts.clock, rejected(batch)) == (
        [(0.2,)],
        "utc",
        [],
    )


@pytest.mark.parametrize("separator", [",", "\t", '";"', " ; "])
def test_sadf_is_read_after_a_spreadsheet_has_saved_it(separator):
    text = f"{CPU_COLUMNS}\ndb1;10;1773396010;-1;50;0;50\n".replace(";", separator)
    assert rows(read(text), "host", "device", "utilization") == [("db1", "cpu", 0.5)]


def test_the_host_can_be_renamed():
    assert set(rows(read(ALL_TABLES, host="primary"), "host")) == {("primary",)}


@pytest.mark.parametrize(("cores", "servers"), [([0, 1, 2], 3), ([1, 2], 1), ([], 1)])
def test_sadf_counts_the_cores_where_it_has_a_row_for_each(cores, servers):
    batch = read(CPU_COLUMNS + "".join(f"\ndb1;10;1773396010;{core};50;0;50" for core in [-1, *cores]))
    assert (devices(batch)["cpu"].servers, rows(batch, "utilization", device="cpu")) == (servers, [(0.5,)])


def test_sadf_h_puts_all_cores_and_disks_on_a_line():
    header = f"{CPU_COLUMNS}[...];DEV;tps;%util[...]\n"
    batch = read(header + "db1;10;1773396010;-1;50;0;50;0;50;0;50;sda;3;20;sdb;4;30\n")
    assert sorted(rows(batch, "device", "busy")) == [("cpu", None), ("cpu0", 5), ("sda", 2), ("sdb", 3)]
    with pytest.raises(InputError, match="without -h"):
        read(header.replace("DEV", "proc/s;DEV"))


def test_sadf_json_gives_what_the_semicolons_do():
    batch = read(text_of("sadf-json/cpu-and-disk.json"))
    assert rows(batch, "end", *WORK, device="sda") == [("03-13 10:00:10", *QUIET), ("03-13 10:00:20", *BUSY)]
    assert (rows(batch, "busy", device="cpu"), batch.facts.clock) == ([(8,), (16,)], "utc")


@pytest.mark.parametrize(
    "text",
    [
        "db1\t5\t2026-03-13 09:00:05 UTC\tall\t%user\t83.33\n",
        "09:00:05 UTC; CPU; -1; %user; 559423; 560259; %nice; 5063; 5063;\n",
        '<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE sysstat PUBLIC>\n\t</timestamp>\n',
    ],
    ids=["-p", "-r", "-x"],
)
def test_the_other_layouts_of_sadf_are_refused_with_the_command_for_one_that_is_read(text):
    with pytest.raises(InputError, match="sadf -d FILE"):
        read(text)


def test_korean_dates_and_times_are_read():
    batch = read(cpu_report("2026년 03월 13일", "10시 00분 00초", "10시 00분 10초"))
    assert (rows(batch, "end", "busy"), rejected(batch)) == ([("03-13 10:00:10", 10)], [])


def test_a_date_in_words_keeps_the_banner_and_warns_of_a_clock_without_am_and_pm():
    batch = read(cpu_report("Friday 13 March 2026", "10:00:00  IST", "10:00:10  IST"))
    assert (rows(batch, "end", "busy"), rejected(batch)) == ([("03-13 10:00:10", 10)], [])
    assert "12-hour clock" in notes(batch)


def test_a_short_row_among_others_of_its_sample_is_the_only_one_lost():
    disks = ("DEV tps %util", "sda 1.00 10.00", "sdb 2.00", "sdc 3.00 30.00")
    batch = read("".join(f"10:00:{10 if row else 0:02} {line}\n" for row, line in enumerate(disks)))
    assert rows(batch, "device", "completions") == [("sda", 10), ("sdc", 30)]
    assert rejected(batch) == [(3, "the row does not fit the header above it")]


@pytest.mark.parametrize("stamps", [("10:00:00", "10:00:10"), ("1772445600", "1772445610")])
def test_mpstat_may_add_its_topology_and_stamp_with_an_epoch(stamps):
    text = (
        "Linux 6.1.0 (db1) \t2026-03-02 \t_x86_64_\t(1 CPU)\n\n"
        "{0}     CPU CORE SOCK NODE    %usr %iowait   %idle\n"
        "{1}     all                  30.00   10.00   60.00\n"
        "{1}       0    0    0   -1   30.00   10.00   60.00\n"
    )
    assert rows(read(text.format(*stamps)), "device", "end", "busy") == [
        ("cpu", "03-02 10:00:10", 3),
        ("cpu0", "03-02 10:00:10", 3),
    ]


def test_the_zone_of_sadfs_json_is_used():
    when = {"date": "2026-03-02", "time": "11:00:10", "tz": "CET", "interval": 10}
    report = {"timestamp": when, "cpu-load": [{"cpu": "all", "user": 40, "idle": 60}]}
    assert rows(read(json.dumps({"sysstat": {"hosts": [{"statistics": [report]}]}})), "end") == [
        ("03-02 10:00:10",)
    ]
