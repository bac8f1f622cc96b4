"""The machine that a notebook runs on."""

import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from sapalm_lib.utils import parallel, topology
from sapalm_lib.utils.version import __version__


def cores() -> int:
    """Return the number of physical cores that this process may use."""
    return min(len(topology.allowed_cores()), parallel.usable_cores())


def machine() -> dict[str, str | int]:
    """Return a dict of the processor, its cores, and the versions of Python and the libraries."""
    return {
        "machine": f"{_processor()}, {platform.system()}",
        "cores": cores(),
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "blas": blas_kernel(),
        "numba": version("numba"),
        "sapalm_lib": __version__,
    }


def blas_kernel() -> str:
    """The processor for which BLAS has picked its code. A setting can make that an older one."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    names = {f"{pool['internal_api']} {pool.get('architecture', '')}".strip() for pool in pools}
    return ", ".join(sorted(names))


def circumstances() -> dict[str, str | int | bool]:
    """What else a time depends on: the allowed CPUs, their sockets, pinning, and the commit."""
    return {
        "cpus": " ".join(map(str, sorted(parallel.allowed_cpus()))),
        "sockets": len({core.socket for core in topology.allowed_cores()}),
        "pinned": topology.is_pinned,
        "commit": _commit(),
    }


def _commit() -> str:
    """Of the library's checkout, or nothing if it has none."""
    checkout = Path(__file__).resolve().parents[2]
    if not (checkout / ".git").exists():
        return ""

    def git(*words: str) -> str:
        return subprocess.check_output(
            ["git", *words], cwd=checkout, text=True, stderr=subprocess.DEVNULL
        ).strip()

    try:
        is_edited = git("status", "--porcelain", "sapalm_lib")
        return git("rev-parse", "HEAD") + ("-edited" if is_edited else "")
    except (OSError, subprocess.CalledProcessError):
        return ""


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    if info.exists():
        model = re.search(r"model name\s*: (.*)", info.read_text())
        if model:
            return model[1]
    return platform.processor() or platform.machine()
