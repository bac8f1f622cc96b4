"""``cluster.solve``: its arguments."""

import functools
import os
from collections.abc import Sequence
from typing import Any

from sapalm_lib.cluster import job, launch
from sapalm_lib.cluster.loading import RowSource
from sapalm_lib.prox.base import COMPONENT, Regularizer
from sapalm_lib.prox.on_entries import checked_regularizer
from sapalm_lib.results.result import Result
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.utils import checks, parallel

_OPTIONS = [
    "max_epochs",
    "tol",
    "max_seconds",
    "seed",
    "init",
    "step",
    "accelerate",
    "progress",
    "checkpoint",
    "checkpoint_seconds",
]


def solve(
    A: RowSource,
    rank: int,
    *,
    rows: int | None = None,
    reg_x: Regularizer | None = None,
    reg_y: Regularizer | None = None,
    ranks: int | None = None,
    launcher: Sequence[str] | None = None,
    tau: int | None = None,
    schedule: str = "sweep",
    threads: int | None = None,
    timeout: float = 600.0,
    **options: Any,
) -> Result:
    """Fit a factorization of a complete matrix whose rows are spread over MPI ranks.

    It minimizes |A - X.T @ Y|^2 / 2 + reg_x(X) + reg_y(Y). Under mpiexec, every rank calls this
    with the same arguments, and gets the same result. The unit of work is a round, in which one
    rank updates a block of its part of X, and then Y.

    Parameters
    ----------
    A : path, function (start, stop), or matrix
        Where each rank gets its rows. It may be a .npy file, which is mapped; the file of a CSR
        matrix from ``scipy.sparse.save_npz``; a function that returns the rows from start to stop,
        dense or sparse; or whatever gives rows by slicing, as a memmap does.
    rank : int
        The number of components.
    rows : int, optional
        The number of rows of A, which is needed if A is a function.
    reg_x, reg_y : regularizers from ``prox``, optional
        The penalties or constraints on X and on Y. That on X may not act per component, since a
        component's entries lie on different ranks.
    ranks : int, optional
        The number of MPI ranks to start from here, as from a notebook. A must then be a path or a
        function. Leave it out in a script that mpiexec starts.
    launcher : list of str, optional
        The command that starts those ranks, with its flags. The default is ``["mpiexec"]``.
    tau : int, optional
        The most rounds that other ranks may finish during one of a rank's own. Ranks wait in order
        to keep this bound. The default is four times the number of ranks.
    schedule : "sweep" or "synchronous"
        "sweep" runs the rounds asynchronously. "synchronous" is PALM, with a collective sum in
        every epoch.
    threads : int, optional
        The number of threads of each rank. By default, the ranks on a machine share the cores that
        the job has there.
    timeout : float
        The seconds that a rank may wait for the others, before it ends the job.
    **options
        Any of ``max_epochs``, ``tol``, ``max_seconds``, ``seed``, ``init``, ``step``,
        ``accelerate``, ``progress``, ``checkpoint`` and ``checkpoint_seconds``, as for
        ``sapalm_lib.solve``.

    Returns
    -------
    Result
        Its ``delays`` count rounds, and its ``settings`` include ranks, tau and share_bytes.
    """
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"A cluster takes no {name}. Its options are {', '.join(_OPTIONS)}.")
    reg_x = checked_regularizer("reg_x", reg_x)
    reg_y = checked_regularizer("reg_y", reg_y)
    if reg_x.scope == COMPONENT:
        raise ValueError(
            f"reg_x={reg_x} ties together rows that different ranks hold. Use per='vector', or "
            "spread the transpose of A and swap the regularizers."
        )
    if options.get("progress") is not None:
        checks.flag("progress", options["progress"])
    if ranks is not None:  # their output is shown only at the end
        options["progress"] = False
    options["schedule"] = checks.choice("schedule", schedule, ("sweep", "synchronous"))
    checked = job.Job(
        A=A,
        rows=rows,
        model=Model(checks.integer("rank", rank, 1), (reg_x, reg_y)),
        tau=None if tau is None else min(checks.integer("tau", tau, 0), 2**61),
        threads=parallel.checked_count(threads),
        timeout=checks.above("timeout", timeout),
        options=options,
    )
    if ranks is None:
        if launcher is not None:
            raise ValueError("launcher starts new ranks, so it needs their number. Pass ranks.")
        return job.run(checked)
    if not (callable(A) or isinstance(A, str | os.PathLike)):
        raise TypeError("New ranks load their own rows. Save A with np.save, and pass its path.")
    if isinstance(launcher, str):
        raise TypeError(f"launcher must be a list, such as {launcher.split()}.")
    count = checks.integer("ranks", ranks, 1)
    return launch.run(functools.partial(job.run, checked), count, launcher, checked.timeout)
