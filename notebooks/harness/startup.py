"""What a new Python process takes, before and after the kernels have been compiled."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping

import pandas as pd

from harness import timing

_TIMED = """
import time
seconds = []
for statement in {statements!r}:
    began = time.perf_counter()
    exec(statement)
    seconds.append(time.perf_counter() - began)
print(seconds)
"""


def cold_and_warm(program: str) -> tuple[float, float]:
    """The seconds of a program with an empty compilation cache, and then with what it left."""
    with tempfile.TemporaryDirectory() as cache:
        run = functools.partial(_run, program, cache)
        cold = timing.seconds(run)
        warm = timing.seconds(run)
    return cold, warm


def first_fits(set_up: str, fits: Mapping[str, str]) -> pd.DataFrame:
    """The seconds of each of these statements in turn, in a new process that begins with set_up.

    The column "first" is with an empty compilation cache, and "later" with what that left.
    """
    steps = {"Imports and data": set_up, **fits}
    program = _TIMED.format(statements=list(steps.values()))
    with tempfile.TemporaryDirectory() as cache:
        run = functools.partial(_run, program, cache)
        columns = {name: json.loads(timing.timed(run)[1]) for name in ("first", "later")}
    return pd.DataFrame(columns, list(steps))


def _run(program: str, cache: str) -> str:
    """What it prints. Its stderr, with the notice of compiling, is shown only if it fails."""
    environment = dict(os.environ, NUMBA_CACHE_DIR=cache)
    process = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    if process.returncode:
        raise RuntimeError(f"The timed program failed. It said:\n{process.stderr}")
    return process.stdout
