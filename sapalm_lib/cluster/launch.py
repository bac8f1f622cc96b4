"""Starting a job from a notebook or a plain program, and bringing its outcome back."""

import contextlib
import importlib.util
import itertools
import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar, cast

from sapalm_lib.cluster.communicator import mpi
from sapalm_lib.cluster.failure import portable

T = TypeVar("T")

_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_GRACE = 5  # seconds for a launcher to end its ranks
_START = 30  # seconds for Python and MPI to start
_BEAT = 0.5  # seconds between rank 0's signs of life


def run(
    job: Callable[[], T], ranks: int, launcher: Sequence[str] | None, timeout: float = math.inf
) -> T:
    """Call the job on this many new ranks. Returns rank 0's answer, with its warnings or error."""
    places = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    name, *flags = launcher or ["mpiexec"]
    program = shutil.which(name, path=places)
    if not (program and all(map(importlib.util.find_spec, ["mpi4py", "cloudpickle"]))):
        raise ImportError(
            f'Starting ranks needs {name}, mpi4py and cloudpickle. Run `pip install ".[mpi]"` in '
            "the repository, and `pip install mpich` if the machine has no MPI."
        )
    import cloudpickle

    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    code = f"import {__name__} as launch; launch.serve()"
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # Windows keeps an open file
    with folder as name, open(Path(name, "log"), "w+b") as log:
        Path(name, "job").write_bytes(cloudpickle.dumps(job))
        process = subprocess.Popen(
            [program, *flags, "-n", str(ranks), sys.executable, "-c", code, name, str(ranks)],
            env=_ONE_THREAD | dict(os.environ) | {"PYTHONPATH": paths},
            bufsize=0,
            stdin=subprocess.PIPE,  # which the launcher passes on to rank 0
            stdout=log,
            stderr=log,
            **_away_from_ctrl_c(),
        )
        pulse = _Pulse(Path(name), timeout)
        interrupted = _wait(process, pulse.has_stopped)
        log.seek(0)
        said = log.read().decode(errors="replace").strip()
        if not Path(name, "outcome").exists():
            if interrupted:
                raise KeyboardInterrupt
            cause = f"The MPI job ended early, with exit code {process.returncode}."
            if pulse.has_stopped():
                cause = (
                    f"The MPI job gave no sign of life for over {timeout:g} s, so it was ended. A "
                    "host may be lost; if it is only slow to start, raise timeout."
                )
            raise RuntimeError(f"{cause} Any checkpoint is intact. It said:\n{said[-4000:]}")
        failure, answer, caught = pickle.loads(Path(name, "outcome").read_bytes())
    if said:
        print(said)
    for category, message in caught:
        warnings.warn(message, category, stacklevel=3)
    if failure:
        raise failure
    return answer  # type: ignore[no-any-return]


class _Pulse:
    """Rank 0's signs of life. A launcher that has lost a host may wait for it for ever."""

    def __init__(self, folder: Path, timeout: float) -> None:
        self._folder = folder
        self._timeout = timeout
        self._latest = b""
        self._deadline = time.monotonic() + timeout + _START

    def has_stopped(self) -> bool:
        """Whether they are overdue, or the job has long been finished."""
        now = time.monotonic()
        with contextlib.suppress(OSError):
            if (self._folder / "outcome").exists():
                self._deadline = min(self._deadline, now + _GRACE)
            elif (latest := (self._folder / "pulse").read_bytes()) != self._latest:
                self._latest = latest
                self._deadline = now + self._timeout + _GRACE
        return now > self._deadline


def _beat(folder: Path) -> None:
    for count in itertools.count():
        with contextlib.suppress(OSError):
            (folder / "pulse").write_text(str(count))
        time.sleep(_BEAT)


def _away_from_ctrl_c() -> dict[str, Any]:
    """Popen's options that keep Ctrl-C from the launcher, since some would kill the ranks."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _wait(process: "subprocess.Popen[bytes]", is_lost: Callable[[], bool]) -> bool:
    """The first Ctrl-C asks the ranks to stop, and the second ends them."""
    with process:
        try:
            _until_ended(process, is_lost)
            return False
        except KeyboardInterrupt:
            with contextlib.suppress(OSError):  # the launcher has just ended
                cast(IO[bytes], process.stdin).write(b"\n")
            _until_ended(process, is_lost)
            return True
        finally:
            _end(process)


def _until_ended(process: "subprocess.Popen[bytes]", is_lost: Callable[[], bool]) -> None:
    """On Windows, Ctrl-C is not heard during a wait."""
    while process.poll() is None and not is_lost():
        time.sleep(0.02)


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Let the launcher end its ranks, and kill any that it leaves here, as on Windows it must."""
    import psutil

    if process.poll() is not None:
        return
    descendants = []
    with contextlib.suppress(psutil.Error):
        descendants = psutil.Process(process.pid).children(recursive=True)
    try:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)
    finally:
        process.kill()
        for descendant in descendants:
            with contextlib.suppress(psutil.Error):
                descendant.kill()


def serve() -> None:
    """What each of those ranks runs."""
    folder = Path(sys.argv[1])
    world = mpi().COMM_WORLD
    if world.size != int(sys.argv[2]):
        sys.exit("The ranks cannot see one another: mpi4py uses another MPI than the launcher's.")
    if world.rank == 0:
        threading.Thread(target=_follow_caller, daemon=True).start()
        threading.Thread(target=_beat, args=[folder], daemon=True).start()
    job = pickle.loads(world.bcast(None if world.rank else (folder / "job").read_bytes()))
    failure = answer = None
    with warnings.catch_warnings(record=True, action="default") as caught:
        try:
            answer = job()
        except Exception as error:  # which all ranks share, or the job would have been ended
            failure = portable(error)
    if world.rank == 0:
        told = [(warning.category, str(warning.message)) for warning in caught or []]
        (folder / "partial").write_bytes(pickle.dumps((failure, answer, told)))
        (folder / "partial").replace(folder / "outcome")


def _follow_caller() -> None:
    """A byte from the caller is its Ctrl-C. The end of the input means that it has died."""
    while os.read(0, 1):
        if sys.platform == "win32":  # where os.kill would end the process
            signal.raise_signal(signal.SIGINT)
        else:  # which also wakes the main thread, if it is waiting
            os.kill(os.getpid(), signal.SIGINT)
    os._exit(1)
