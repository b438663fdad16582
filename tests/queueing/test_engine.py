import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import oplaws
from oplaws.errors import UnstableError, UsageError
from oplaws.queueing import replay_queue
from oplaws.queueing.engine import Closed, DeadlockError, Jobs, Open, replay
from oplaws.queueing.stations import Station


def single_steps(work, held=None):
    return Jobs(np.arange(len(work) + 1), np.zeros(len(work), int), np.array(work, float), held)


def one_device(station, arrivals, work, held=None):
    return replay([station], [Open(single_steps(work, held), np.array(arrivals, float))]).steps


def random_queue(servers, count):
    rng = np.random.default_rng(servers)
    return np.cumsum(rng.exponential(1 / servers, count)), rng.lognormal(-0.5, 1, count)


@pytest.mark.parametrize("servers", [1, 2, 3, 4, 7, 200])
def test_both_paths_give_each_job_the_server_that_is_free_soonest(servers):
    arrivals, services = random_queue(servers, 3000)
    free, expected = np.zeros(servers), []
    for arrival, service in zip(arrivals, services, strict=True):
        expected.append(max(arrival, free.min()))
        free[free.argmin()] = expected[-1] + service
    assert replay_queue(arrivals, services, servers).tolist() == expected
    assert one_device(Station("a", servers), arrivals, services)["start"].tolist() == expected


def test_nothing_waits_at_unlimited_servers_or_in_an_empty_log():
    assert replay_queue([0, 0, 1], [5, 5, 5], math.inf).tolist() == [0, 0, 1]
    assert replay_queue([], [], 2).tolist() == []


@pytest.mark.parametrize("servers", [1, 3])
def test_processor_sharing_agrees_with_draining_every_job_by_hand(servers):
    arrivals, work = random_queue(servers, 400)
    left, expected, now, coming = {}, np.zeros(len(work)), 0.0, 0
    while left or coming < len(work):
        share = min(1, servers / max(1, len(left)))
        to_finish = min(left.values(), default=math.inf) / share
        to_arrive = arrivals[coming] - now if coming < len(work) else math.inf
        now += min(to_finish, to_arrive)
        left = {job: rest - share * min(to_finish, to_arrive) for job, rest in left.items()}
        if to_arrive < to_finish:
            left[coming], coming = work[coming], coming + 1
        else:
            expected[done := min(left, key=left.get)] = now
            del left[done]
    steps = one_device(Station("a", servers, shared=True), arrivals, work)
    assert steps["completion"] == approx(expected)
    assert steps["busy"] == approx(work)


def test_a_wide_job_blocks_the_narrow_one_behind_it():
    steps = one_device(Station("a", 4), [0, 1, 2], [10, 5, 1], held=np.array([3, 2, 1]))
    assert steps["start"].tolist() == [0, 10, 10]
    assert steps["busy"].tolist() == [30, 10, 1]
    with pytest.raises(UnstableError, match="needs 5 servers at once, and a has 4"):
        one_device(Station("a", 4), [0], [1], held=np.array([5]))


def test_a_caller_keeps_its_server_until_its_call_returns():
    jobs = Jobs(
        np.array([0, 2, 4]), np.array([0, 1, 0, 1]), np.array([1.0, 5, 1, 5]), until=np.array([1, 1, 3, 3])
    )
    timeline = replay([Station("app"), Station("db", 2)], [Open(jobs, np.array([0.0, 2]))])
    assert timeline.steps[["arrival", "start", "completion", "busy"]].tolist() == [
        (0, 0, 6, 1), (1, 1, 6, 5), (2, 6, 12, 1), (7, 7, 12, 5),
    ]  # fmt: skip
    assert timeline.jobs["completion"].tolist() == [6, 12]


def test_jobs_that_hold_what_the_other_needs_are_a_deadlock():
    jobs = Jobs(np.array([0, 2, 4]), np.array([0, 1, 1, 0]), np.ones(4), until=np.array([1, 1, 3, 3]))
    with pytest.raises(DeadlockError, match="a, b"):
        replay([Station("a"), Station("b")], [Open(jobs, np.zeros(2))])


def test_work_stops_in_a_stall_and_stretches_in_a_slowdown():
    steps = one_device(Station("a", speeds=[(1, 0), (4, 0.5), (8, 1)]), [0, 2], [2, 3])
    assert steps[["start", "completion", "busy"]].tolist() == [(0, 6, 6), (6, 10, 4)]


def test_users_think_and_then_take_the_next_job_until_none_is_left():
    users = Closed(single_steps([2, 2, 2, 2]), 2, np.array([0, 1, 5, 0.5]))
    timeline = replay([Station("a")], [users])
    assert timeline.jobs[["arrival", "completion"]].tolist() == [(0, 2), (1, 4), (7, 9), (4.5, 6.5)]
    assert timeline.exhausted == 6.5
    for cut in ({"horizon": 5}, {"limit": 3}):
        timeline = replay([Station("a")], [users], **cut)
        assert np.isnan(timeline.jobs["arrival"]).tolist() == [False, False, True, False]
        assert timeline.exhausted == math.inf


def test_a_job_with_no_steps_completes_as_it_arrives():
    jobs = Jobs(np.array([0, 0, 1]), np.array([0]), np.array([2.0]))
    assert replay([Station("a")], [Open(jobs, np.array([3.0, 1]))]).jobs["completion"].tolist() == [3, 3]


@pytest.mark.parametrize(
    "wrong",
    [
        {"device": [0, 1]},
        {"until": [1, 1]},
        {"work": [1, math.nan]},
        {"offsets": [0, 1, 3]},
        {"held": [1, 0]},
    ],
)
def test_jobs_that_point_outside_their_arrays_never_reach_compiled_code(wrong):
    given = {"offsets": [0, 1, 2], "device": [0, 0], "work": [1, 1]} | wrong
    with pytest.raises(UsageError):
        replay([Station("a")], [Open(Jobs(**{key: np.array(given[key]) for key in given}), np.zeros(2))])


@pytest.mark.parametrize(
    "given", [([1, 0], [1, 1], 1), ([0, 1], [1], 1), ([0, 1], [1, -1], 1), ([0], [1], 0)]
)
def test_a_queue_that_makes_no_sense_is_refused(given):
    with pytest.raises(UsageError):
        replay_queue(*given)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="the fallback needs owners of folders")
@pytest.mark.parametrize("private", [True, False])
def test_an_install_with_nowhere_to_write_caches_only_in_a_private_folder(tmp_path, private):
    shutil.copytree(
        Path(oplaws.__file__).parent, tmp_path / "oplaws", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("oplaws/queueing/__pycache__", "home"):  # a file in the way stops even the superuser
        (tmp_path / blocked).touch()
    cache = tmp_path / f"oplaws-compiled-{os.getuid()}"
    if not private:
        cache.mkdir()
        cache.chmod(0o777)
    code = "from oplaws.queueing import replay_queue; print(replay_queue([0, 0, 0], [2, 3, 1], 2))"
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.stdout == "[0. 0. 2.]\n", run.stderr
    assert any(cache.rglob("*.nbc")) == private
