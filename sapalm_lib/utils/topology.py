"""Which CPUs share a core and a socket, and binding a fit's workers to cores of their own."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from sapalm_lib.utils.parallel import allowed_cpus

PIN = "SAPALM_PIN"
# Child processes must not inherit it, or they would all bind their workers to the same cores.
is_pinned = os.environ.pop(PIN, "") == "1" and hasattr(os, "sched_setaffinity")

_CPUS = Path("/sys/devices/system/cpu")
_in_use = threading.Lock()  # by one fit at a time

Step = Callable[[], bool]


class Core(NamedTuple):
    """A physical one."""

    socket: int
    first_cpu: int  # of its hyperthreads


def online_cpus() -> list[int]:
    """Their numbers, which may have gaps. It is empty where the system does not tell."""
    try:
        return _listed((_CPUS / "online").read_text())
    except (OSError, ValueError):
        return []


def allowed_cores() -> dict[Core, int]:
    """Those that this thread may use, each with one of its CPUs. The fullest socket is first."""
    cpus = sorted(allowed_cpus(), reverse=True)
    try:
        cores = {_core_of(cpu): cpu for cpu in cpus}
    except (OSError, ValueError):  # so assume the usual numbering, with the second threads last
        import psutil

        count = psutil.cpu_count(logical=False) or len(cpus)
        cores = {Core(0, cpu % count): cpu for cpu in cpus}
    sockets = [core.socket for core in cores]
    return {
        core: cores[core] for core in sorted(cores, key=lambda c: (-sockets.count(c.socket), c))
    }


@contextlib.contextmanager
def bound_to_cores(steps: Sequence[Step]) -> Iterator[Sequence[Step]]:
    """The steps of ``parallel.run``, each on its own core if that is wanted and possible."""
    cpus = list(allowed_cores().values()) if is_pinned else []
    if len(cpus) < len(steps) or not _in_use.acquire(blocking=False):
        yield steps
        return
    allowed = allowed_cpus()
    threads: set[int] = set()

    def bound(step: Step, cpu: int) -> bool:
        if (thread := threading.get_native_id()) not in threads:
            threads.add(thread)
            os.sched_setaffinity(thread, {cpu})
        return step()

    try:
        yield [functools.partial(bound, *pair) for pair in zip(steps, cpus, strict=False)]
    finally:
        for thread in threads:
            with contextlib.suppress(ProcessLookupError):  # it has ended
                os.sched_setaffinity(thread, allowed)
        _in_use.release()


def _core_of(cpu: int) -> Core:
    folder = _CPUS / f"cpu{cpu}" / "topology"
    siblings = _listed((folder / "thread_siblings_list").read_text())
    return Core(int((folder / "physical_package_id").read_text()), siblings[0])


def _listed(text: str) -> list[int]:
    """From Linux's form, such as 0-3,8."""
    ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
    return [cpu for ends in ranges for cpu in range(ends[0], ends[-1] + 1)]
