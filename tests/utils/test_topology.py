"""Cores, sockets and pinning, on made-up machines and on this one."""

import os
import threading

import pytest
from reference import planted, run, with_l1

import sapalm_lib as sp
from sapalm_lib import lab
from sapalm_lib.lab import contention
from sapalm_lib.utils import parallel, topology

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")


@pytest.fixture
def allow(tmp_path, monkeypatch):
    """Two sockets of two cores, whose second hyperthreads are CPUs 8 to 11."""
    (tmp_path / "online").write_text("0-3,8-11\n")
    for cpu in 0, 1, 2, 3, 8, 9, 10, 11:
        folder = tmp_path / f"cpu{cpu}" / "topology"
        folder.mkdir(parents=True)
        (folder / "thread_siblings_list").write_text(f"{cpu % 8},{cpu % 8 + 8}\n")
        (folder / "physical_package_id").write_text(f"{cpu % 2}\n")
    monkeypatch.setattr(topology, "_CPUS", tmp_path)
    monkeypatch.setattr(parallel, "usable_cores", lambda: len(os.sched_getaffinity(0)))
    return lambda *cpus: monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(cpus))


def test_hyperthreads_count_once_and_the_fullest_socket_comes_first(allow):
    allow(0, 8, 1, 9, 11)
    assert lab.cores() == 3
    assert list(topology.allowed_cores().values()) == [1, 11, 0]


def test_the_busy_check_finds_its_cpus_among_those_online(allow, monkeypatch):
    allow(8, 9)
    idle = contention.cpu_times()._make([0.0] * len(contention.cpu_times()))
    times = [idle._replace(user=1e6 * 2**place) for place in range(8)]
    monkeypatch.setattr(contention, "cpu_times", lambda percpu: times)
    assert contention.usage_by_others().seconds == pytest.approx(1e6 * (16 + 32), rel=1e-3)


def test_pinned_workers_have_a_core_each_and_are_set_free(monkeypatch):
    allowed, cores = os.sched_getaffinity(0), list(topology.allowed_cores().values())[:2]
    both = threading.Barrier(len(cores))
    seen = {}

    @sp.rule
    def noting(block):
        if threading.get_ident() not in seen:
            seen[threading.get_ident()] = os.sched_getaffinity(0)
            both.wait(30)
        return block.x

    monkeypatch.setattr(topology, "is_pinned", True)
    run(with_l1(planted(80, 80, 2), 2, 0.1), 2, threads=len(cores), update=noting)
    assert sorted(map(tuple, seen.values())) == sorted((cpu,) for cpu in cores)
    assert os.sched_getaffinity(0) == allowed


def test_every_thread_count_has_a_style_of_its_own():
    styles = [lab.thread_style(threads) for threads in range(1, 300)]
    assert len({(style["color"], style["marker"]) for style in styles}) == len(styles)
