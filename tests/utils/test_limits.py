"""Memory and cores under control groups, whose files are laid out here as Linux shows them."""

import math
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest

from sapalm_lib.utils import cgroups, memory

GB = 10**9
NO_LIMIT = 2**63 - 4096  # as version 1 writes it
V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "36 32 0:33 {root} {top} rw - cgroup cgroup rw,cpu,memory\n"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine with 100 GB free, and a process that holds 1 GB."""
    used = SimpleNamespace(rss=GB, vms=GB)
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(memory_info=lambda: used))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)

    def lay_out(membership, mount, files, root="/"):
        top = tmp_path / "control groups"
        mount = mount.format(root=root, top=str(top).replace(" ", r"\040"))
        (tmp_path / "mountinfo").write_text("22 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mount)
        (tmp_path / "cgroup").write_text(membership)
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")

    return lay_out


def test_an_outer_group_binds_with_all_that_it_holds_but_cached_files(system):
    files = {
        "user.slice/memory.max": 8 * GB,
        "user.slice/memory.stat": f"anon {2 * GB}\nfile {5 * GB}\nshmem {GB}\nanon_thp {GB}",
        "user.slice/cpu.max": "250000 100000",
        "user.slice/job/memory.max": 7 * GB,
        "user.slice/job/cpu.max": "max 100000",
        "user.slice/job/task/memory.max": "max",
        "other.slice/memory.max": 2 * GB,
    }
    system("0::/user.slice/job/task\n", V2, files)
    assert memory.available() == 5 * GB
    assert cgroups.cpu_quota() == 3
    with pytest.raises(MemoryError, match=r"6\.0 GB of memory, and 5\.0 GB are free"):
        memory.require(6 * GB, "It", "")


def test_a_slurm_job_under_version_1(system):
    files = {
        "memory.limit_in_bytes": NO_LIMIT,
        "cpu.cfs_quota_us": -1,
        "cpu.cfs_period_us": 100_000,
        "slurm/job_7/memory.limit_in_bytes": 4 * GB,
        "slurm/job_7/memory.stat": f"rss 0\ntotal_cache {GB}\ntotal_rss {2 * GB}",
        "slurm/job_7/cpu.cfs_quota_us": 200_000,
        "slurm/job_7/cpu.cfs_period_us": 50_000,
        "slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
    }
    system("5:pids:/\n4:cpu,memory:/slurm/job_7/step_0\n0::/\n", V1, files)
    assert memory.available() == 2 * GB
    assert cgroups.cpu_quota() == 4


@pytest.mark.parametrize(
    ("membership", "mount", "root", "files"),
    [
        ("0::/", V2, "/", {"memory.max": 4 * GB}),
        ("0::/../elsewhere", V2, "/", {"memory.max": 4 * GB}),
        ("4:memory:/docker/a/b", V1, "/docker/a", {"b/memory.limit_in_bytes": 4 * GB}),
        ("4:memory:/pod/a", V1, "/pod/a", {"memory.stat": f"hierarchical_memory_limit {4 * GB}"}),
    ],
)
def test_a_container_that_sees_only_its_own_groups(membership, mount, root, files, system):
    system(membership, mount, files, root)
    assert memory.available() == 3 * GB


@pytest.mark.parametrize("error", [psutil.AccessDenied(), FileNotFoundError(), RuntimeError()])
def test_what_psutil_cannot_read_is_no_limit_and_the_rest_still_count(error, system, monkeypatch):
    for name, left in (
        ("swap_memory", 100 * GB),
        ("Process", 100 * GB),
        ("virtual_memory", math.inf),
    ):
        monkeypatch.setattr(psutil, name, mock.Mock(side_effect=error))
        assert memory.available() == left
    assert cgroups.cpu_quota() == math.inf
