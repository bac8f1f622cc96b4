"""What the cluster's benchmark does to its ranks, from inside their loader."""

import atexit
import contextlib
import os
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .. import cluster
from .._cluster.block import Block
from .._result import Result

Loader = Callable[[int, int], Any]

# With these, MPICH sends everything through TCP on this machine, as it would between two.
_LOOPBACK = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}


@contextlib.contextmanager
def over_loopback(wanted: bool = True) -> Iterator[None]:
    """Jobs that start meanwhile share no memory."""
    added = {k: v for k, v in _LOOPBACK.items() if wanted and k not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def slowed(load: Loader, factor: float) -> Loader:
    """Every rank but the first takes this many times as long over its updates."""

    def stretched(method: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began, answer = time.perf_counter(), method(*arguments)
            time.sleep((factor - 1) * (time.perf_counter() - began))
            return answer

        return call

    def loader(start: int, stop: int) -> Any:
        for name in ("step", "update_y") if start else ():
            setattr(Block, name, stretched(getattr(Block, name)))
        return load(start, stop)

    return loader


def with_memory(load: Loader, *arguments: Any, **options: Any) -> tuple[Result, float]:
    """A fit, and the most bytes that any rank added between its loading and its end."""
    with tempfile.TemporaryDirectory() as folder:

        def loader(start: int, stop: int) -> Any:
            import psutil

            def report() -> None:
                peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                Path(folder, str(start)).write_text(str(peak - before))

            before = psutil.Process().memory_info().rss
            atexit.register(report)
            return load(start, stop)

        result = cluster.solve(loader, *arguments, **options)
        return result, max(float(file.read_text()) for file in Path(folder).iterdir())
