"""The cluster's benchmark: what it does to its ranks, and how it compares their runs."""

import atexit
import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil

from sapalm_lib import cluster
from sapalm_lib.cluster import launch
from sapalm_lib.cluster.block import Block
from sapalm_lib.results.result import Result
from sapalm_lib.utils.arrays import Array, Sparse

Loader = Callable[[int, int], Array | Sparse]  # the rows of A from a start to a stop

# With these, MPICH sends everything through TCP on this machine, as it would between two.
_LOOPBACK = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
}


@contextlib.contextmanager
def over_loopback(wanted: bool = True) -> Iterator[None]:
    """Jobs that start meanwhile share no memory."""
    settings = dict(_LOOPBACK, FI_TCP_IFACE=_loopback_name()) if wanted else {}
    added = {name: value for name, value in settings.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _loopback_name() -> str:
    """It is lo on Linux, lo0 on macOS, and a phrase on Windows."""
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.address == "127.0.0.1" for address in addresses):
            return str(name)
    raise OSError("No network interface has the address 127.0.0.1. Bring the loopback up.")


def remembered(load: Loader) -> Loader:
    """A rank loads its rows once, however many fits its job makes."""
    shares: dict[tuple[int, int], Array | Sparse] = {}  # functools.cache cannot be sent to a rank

    def loader(start: int, stop: int) -> Array | Sparse:
        if (start, stop) not in shares:
            shares[start, stop] = load(start, stop)
        return shares[start, stop]

    return loader


def slowed(load: Loader, factor: float) -> Loader:
    """Every rank but the first takes this many times as long over its updates."""
    if factor < 1:
        raise ValueError(f"A rank can only be slowed, so slowdown must be 1 or more, not {factor}.")

    def stretched(method: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            # Not timing.timed, whose look at the machine would count in the rank's own time.
            began = time.perf_counter()
            answer = method(*arguments)
            time.sleep((factor - 1) * (time.perf_counter() - began))
            return answer

        return call

    def loader(start: int, stop: int) -> Array | Sparse:
        if start > 0:
            for name in "step", "update_y":
                setattr(Block, name, stretched(getattr(Block, name)))
        return load(start, stop)

    return loader


def in_one_job(fits: Mapping[str, Callable[[], Result]], ranks: int) -> pd.DataFrame:
    """The histories of these fits, which the same new ranks make one after the other.

    Each is a call of ``cluster.solve`` as under mpiexec. Its name is in the column ``setting``.
    """

    def job() -> pd.DataFrame:
        histories = []
        for setting, fit in fits.items():
            # A rank that one fit has slowed is at full speed again for the next.
            with mock.patch.multiple(Block, step=Block.step, update_y=Block.update_y):
                result = fit()
            max_delay = result.delays.index.max()
            histories.append(result.history.assign(setting=setting, max_delay=max_delay))
        return pd.concat(histories)

    return launch.run(job, ranks, launcher=None)


def numbered(trials: list[tuple[float, pd.DataFrame]]) -> pd.DataFrame:
    """One table of what ``lab.least_disturbed`` returns, with ``repeat`` and ``stolen``."""
    tables = []
    for repeat, (stolen, histories) in enumerate(trials):
        tables.append(histories.assign(repeat=repeat, stolen=stolen))
    return pd.concat(tables, ignore_index=True)


def with_memory(load: Loader, *arguments: Any, **options: Any) -> tuple[Result, float]:
    """A fit, and the most bytes that any rank added between its loading and its end."""
    with tempfile.TemporaryDirectory() as folder:

        def loader(start: int, stop: int) -> Array | Sparse:
            def report() -> None:
                Path(folder, str(start)).write_text(str(_peak_bytes() - before))

            before = psutil.Process().memory_info().rss
            atexit.register(report)
            return load(start, stop)

        result = cluster.solve(loader, *arguments, **options)
        return result, max(float(file.read_text()) for file in Path(folder).iterdir())


def _peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def against(runs: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Each setting's fit against the baseline's in the same repeat, at the baseline's last epoch.

    The speedup to equal gain compares the times to the lesser of their two final gains.
    """
    rows = {}
    for repeat, fits in runs.groupby("repeat"):
        base = fits[fits["setting"] == baseline]
        base_end = base.iloc[-1]
        comparable = fits[fits["epoch"] <= base_end["epoch"]]
        for setting, fit in comparable.groupby("setting", sort=False):
            end = fit.iloc[-1]
            goal = min(end["gain"], base_end["gain"])
            rows[setting, repeat] = {
                "equal epochs": base_end["seconds"] / end["seconds"],
                "gain": end["gain"] / base_end["gain"],
                "equal gain": _seconds_to(goal, base) / _seconds_to(goal, fit),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["setting", "repeat"])


def _seconds_to(gain: float, fit: pd.DataFrame) -> float:
    """When a fit first reached this gain, between the epochs that it recorded."""
    seconds: float = np.interp(gain, fit["gain"].cummax(), fit["seconds"])
    return seconds
