"""A run that saves itself between epochs, and goes on from what an earlier one saved."""

import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sapalm_lib.kernels.scheduling.state import CLOSED, CYCLE, DONE, THRESHOLD
from sapalm_lib.problems.base import Problem
from sapalm_lib.solver import file_format as _saved
from sapalm_lib.solver.driver import Run, Settings
from sapalm_lib.solver.history import Record
from sapalm_lib.solver.result import Judge, Result
from sapalm_lib.utils import atomic_files

_METHOD = "schedule", "step", "noise", "accelerate", "seed"  # which a rerun must repeat
_COST = 0.05  # by default, the most that saving takes of the time


class Checkpoint:
    """A path, and the fit that is there, if it is one of this problem by this method."""

    def __init__(
        self, path: Path, seconds: float | None, problem: Problem, asked: dict[str, Any]
    ) -> None:
        atomic_files.check_writable(path)
        self.path, self.seconds, self.identity = path.absolute(), seconds, problem._identity()
        self.saved: Result | None = None
        self.state: dict[str, Any] = {"lipschitz": None}
        if path.exists():
            with atomic_files.reading(path) as (about, arrays):
                self.saved = Result._of(_saved.unpack(about, arrays))
                if state := about.get("checkpoint"):
                    self.state = state | {"measures": arrays["measures"]}
            self._check(problem, self.saved, asked)
        atomic_files.remove_partials(path)

    def _check(self, problem: Problem, saved: Result, asked: dict[str, Any]) -> None:
        left = "It was left as it is. Use another path"
        start = f"{left}, with init=sapalm_lib.load(path) to start from this one."
        if "problem" not in self.state:
            raise ValueError(f"{self.path} is a saved result, not a checkpoint. {start}")
        differ = [k for k, part in self.identity.items() if self.state["problem"].get(k) != part]
        if not differ:  # a user's functions can be compared only by what they give
            x = problem._start(saved, np.random.default_rng(0), False, 1)
            slack = 1e-4 if x.dtype == np.float32 else 1e-9
            objective, floor = problem._objective(x, 1), slack * problem._scale**2
            if not math.isclose(objective, saved.objective, rel_tol=slack, abs_tol=floor):
                differ = ["objective"]
        if differ:
            raise ValueError(
                f"{self.path} is a checkpoint of another problem, which differs in its "
                f"{' and '.join(differ)}. {left}, or delete it."
            )
        for name in _METHOD:
            if asked[name] != saved.settings[name] and (name, asked[name]) != ("seed", None):
                raise ValueError(
                    f"{self.path} is a checkpoint with {name}={saved.settings[name]}, not "
                    f"{asked[name]}. {start}"
                )

    def lipschitz(self, estimate: Callable[[], float]) -> float:
        """L as it was estimated at the very start, so that the steps stay the same."""
        self.state["lipschitz"] = self.state["lipschitz"] or estimate()
        return float(self.state["lipschitz"])


class SavingRun(Run):
    """Its workers pause between two epochs for each save."""

    def __init__(
        self,
        judge: Judge,
        x: Any,
        settings: Settings,
        rng: np.random.Generator,
        checkpoint: Checkpoint,
    ) -> None:
        self.checkpoint = checkpoint
        super().__init__(judge, x, settings, rng)
        self.began = self.saved_at = time.perf_counter()
        self.cost, self.stride, self.per_epoch, self.failed = 0.0, 0, math.inf, False

    def _begin(self) -> int:
        saved, state, board = self.checkpoint.saved, self.checkpoint.state, self.board
        if saved is None:
            return super()._begin()
        epoch, blocks = math.floor(saved.epoch), board.measures.shape[1]
        board.counters[[CLOSED, DONE]] = epoch, epoch * blocks
        self.seconds, self.reported, self.usual = saved.seconds, epoch, state["usual"]
        self.history.start = Record(float(epoch), saved.seconds, self.history.start.x)
        self.scores.update((row[0], row) for row in saved.history.itertuples(False, None))
        if saved.epoch > epoch:  # an epoch that was cut short starts again
            del self.scores[saved.epoch]
        self.workers[0].delays.update(dict(zip(saved.delays.index, saved.delays, strict=True)))
        dials = len(board.dials) if saved.settings["tol"] == self.settings.tol else THRESHOLD
        board.dials[:dials] = state["dials"][:dials]
        if state["measures"].shape == board.measures.shape:  # the tiles are the same
            board.measures[:] = state["measures"]
        for worker, kept in zip(self.workers, state["workers"], strict=False):
            worker.rng.bit_generator.state = kept["random"]
            if len(self.workers) == len(state["workers"]):
                worker.seat.state[CYCLE] = kept["cycle"]
        if upkeep := self.upkeep:
            upkeep.rng.bit_generator.state, upkeep.tangled, upkeep.hopeless = state["upkeep"]
        return int(state["next_upkeep"])

    def finish(self) -> Result:
        """Run to the end, unless the saved fit has converged as far as is asked."""
        saved = self.checkpoint.saved
        if saved and saved.status == "converged" and saved.stationarity <= self.settings.tol:
            self.status = "converged"
            return self._result()
        return self._closed(super().finish())

    def interrupted(self) -> Result:
        """The result so far, which is saved too."""
        return self._closed(super().interrupted())

    def _closed(self, result: Result) -> Result:
        try:
            self.failed = False  # so that the last word is said
            self._save(result, 0.25)
        except KeyboardInterrupt:
            self._warn("it was interrupted")
        return result

    def _work(self, until: int) -> bool:
        while True:
            if self._wait() <= 0 and self.stride:
                result = self._result()
                result.status = self.status or "interrupted"
                self._save(result, 0.02)
            # Stopping by a count of epochs, and not by the clock, keeps each epoch whole.
            self.stride = int(min(max(self._wait() / self.per_epoch, 0), 4 * self.stride)) + 1
            first, began = int(self._epoch()), time.perf_counter()
            signalled = super()._work(min(until, first + self.stride))
            self.per_epoch = (time.perf_counter() - began + 1e-9) / max(self._epoch() - first, 1)
            if signalled or self.status or self._epoch() >= until:
                return signalled

    def _wait(self) -> float:
        """Seconds until the next save."""
        usual = max(min((self.saved_at - self.began) / 4, 60), 1, self.cost / _COST)
        interval = usual if self.checkpoint.seconds is None else self.checkpoint.seconds
        return self.saved_at + interval - time.perf_counter()

    def _save(self, result: Result, least_scoring: float) -> None:
        called = time.perf_counter()
        if result.status == "diverged" or self._diverged(result):
            return
        # Scoring an iterate takes two epochs, so the file's history has as many as time allows.
        history = result._scored(max(0.5 * _COST * (called - self.saved_at), least_scoring))
        if result.epoch.is_integer():
            self.scores.setdefault(result.epoch, tuple(history.iloc[-1]))
        about, arrays = _saved.pack(result._fields(history))
        about["checkpoint"] = self._state()
        try:
            atomic_files.write(
                self.checkpoint.path, about, arrays | {"measures": self.board.measures}
            )
            self.failed = False
        except OSError as error:
            self._warn(str(error))
        self.saved_at = time.perf_counter()
        self.cost = self.saved_at - called

    def _state(self) -> dict[str, Any]:
        upkeep = self.upkeep
        return {
            "problem": self.checkpoint.identity,
            "lipschitz": self.checkpoint.state["lipschitz"],
            "usual": self.usual,
            "dials": self.board.dials.tolist(),
            "workers": [
                {"random": w.rng.bit_generator.state, "cycle": w.seat.state[CYCLE].tolist()}
                for w in self.workers
            ],
            "upkeep": upkeep and [upkeep.rng.bit_generator.state, upkeep.tangled, upkeep.hopeless],
            "next_upkeep": self.until,
        }

    def _warn(self, cause: str) -> None:
        if not self.failed:
            warnings.warn(
                f"The checkpoint {self.checkpoint.path} could not be written: {cause}. Any earlier "
                "one is intact, and so is the fit. Free some space, or save the result elsewhere.",
                stacklevel=2,
            )
        self.failed = True
