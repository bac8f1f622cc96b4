"""The limits of this process's control groups, which Docker, Slurm and systemd set on Linux.

Groups nest, and the limit of each binds all that are inside it. Other systems have no groups.
"""

import functools
import math
import os
import re
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# What a group holds that cannot be dropped, unlike cached files: in version 2, and in version 1.
_HELD = "anon", "shmem", "total_rss", "total_shmem"


def free_memory(own: float) -> float:
    """The bytes left under the tightest limit. Each group holds this process's own, at least."""
    free = math.inf
    for group in _groups(_PROCESS, "memory"):
        statistics = _statistics(group / "memory.stat")
        limits = [
            *_numbers(group / "memory.max"),
            *_numbers(group / "memory.limit_in_bytes"),
            statistics.get("hierarchical_memory_limit", math.inf),  # of groups that are hidden
        ]
        held = sum(statistics.get(name, 0) for name in _HELD)
        free = min(free, min(limits) - max(held, own))
    return free


def cpu_quota() -> float:
    """How many cores' worth of time the tightest limit allows, rounded up."""
    cores = math.inf
    for group in _groups(_PROCESS, "cpu"):
        version_2 = _numbers(group / "cpu.max")
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match version_2 or version_1:
            case [quota, period]:
                cores = min(cores, math.ceil(quota / period))
    return cores


@functools.cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's group and of those around it, as far as they are mounted."""
    places = {}  # by the type of file system
    for line in _text(process / "cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers:
            places["cgroup2"] = PurePosixPath(place)
        elif controller in controllers.split(","):
            places["cgroup"] = PurePosixPath(place)

    groups = []
    for line in _text(process / "mountinfo").split("\n"):
        match line.split(" "):
            case [_, _, _, root, folder, *_, "-", kind, _, options] if kind in places:
                if kind == "cgroup2" or controller in options.split(","):
                    groups += _nested(places[kind], _unescaped(root), Path(_unescaped(folder)))
    return groups


def _nested(place: PurePosixPath, root: str, folder: Path) -> list[Path]:
    """The groups down to place, in a folder that shows those under root."""
    if ".." in place.parts or not place.is_relative_to(root):
        return [folder]
    below = place.relative_to(root)
    return [folder / group for group in (below, *below.parents)]


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _statistics(path: Path) -> dict[str, int]:
    return {name: int(size) for name, size in re.findall(r"^(\w+) (\d+)$", _text(path), re.M)}


def _numbers(path: Path) -> list[int]:
    """Without "max" and "-1", which mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
