"""A run that saves itself between epochs, and goes on from what an earlier one saved."""

import dataclasses
import math
import time
import warnings
from pathlib import Path

import numpy as np

from sapalm_lib.results import archive, file_format
from sapalm_lib.results.file_format import Contents, RunState
from sapalm_lib.results.result import contents_of, result_of
from sapalm_lib.results.trajectory import Score
from sapalm_lib.solver.driver import Pause
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.hooks.stopping import StopWhenStationary
from sapalm_lib.solver.problem import Problem
from sapalm_lib.solver.settings import Settings, spelled
from sapalm_lib.solver.workers import Stop
from sapalm_lib.steps import ADAPTIVE, undelayed_step
from sapalm_lib.utils import atomic_files

_COST = 0.05  # by default, the most that saving takes of the time
_LEFT = "It was left as it is. Use another path"
_START_FROM_IT = f"{_LEFT}, with init=sapalm_lib.load(path) to start from this one."


def checkpointed_fit(
    problem: Problem,
    settings: Settings,
    init: object,
    path: Path,
    interval: float | None,
    has_seed: bool,
) -> Fit:
    """If the file exists, the fit goes on from it, with its seed unless the user has given one."""
    atomic_files.check_writable(path)
    path = path.absolute()
    identity = problem.identity()
    stopping = StopWhenStationary(settings.tol, settings.is_accelerated)
    if path.exists():
        saved, state = _read(path)
        _check_problem(path, problem, identity, saved, state)
        _check_method(path, settings, has_seed, saved)
        before = saved.settings
        settings = dataclasses.replace(settings, seed=before["seed"], init_name=before["init"])
        fit = Fit(problem, settings, stopping, result_of(saved), state.lipschitz)
        _resume(fit, path, saved, state)
    else:
        fit = Fit(problem, settings, stopping, init)
    atomic_files.remove_partials(path)
    fit.run.pauses.append(_Saving(fit, path, identity, interval))
    return fit


def _resume(fit: Fit, path: Path, saved: Contents, state: RunState) -> None:
    run = fit.run
    epoch = math.floor(saved.epoch)  # an epoch that was cut short starts again
    run.workers.resume(epoch, saved.seconds, saved.delays, state.streams)
    fit.recorder.begin_at(epoch, saved.seconds, saved.history)
    shared = run.workers.shared
    if saved.settings["tol"] == fit.settings.tol:
        shared.stopping[:] = state.stopping
    if state.measures.shape == shared.measures.shape:  # the blocks are the same
        shared.measures[:] = state.measures
    for pause in run.pauses:
        if pause.saved_as not in state.pauses:  # as when the number of threads has changed
            continue
        try:
            pause.resume(state.pauses[pause.saved_as])
        except KeyError as name:
            raise ValueError(
                f"{path} is damaged: its {pause.saved_as} lacks {name}. {_START_FROM_IT}"
            ) from None
    if saved.status == "converged" and saved.stationarity <= fit.settings.tol:
        run.stop = Stop.CONVERGED


class _Saving(Pause):
    """The last of a fit's pauses. Pausing by a count of epochs keeps each epoch whole."""

    def __init__(
        self, fit: Fit, path: Path, identity: dict[str, object], interval: float | None
    ) -> None:
        self.due = 0
        self._fit = fit
        self._path = path
        self._identity = identity
        self._timer = _Timer(interval, fit.run.workers.epoch)
        self._has_warned = False

    def take(self) -> None:
        run = self._fit.run
        if run.stop.ends_fit:
            self._save_last()
            return
        if self._timer.is_due(run.workers.epoch):
            self._save(least_scoring=0.02)
        self.due = run.epoch + self._timer.epochs_to_wait(run.workers.epoch)

    def _save_last(self) -> None:
        self._has_warned = False  # so that the last word is said
        try:
            self._save(least_scoring=0.25)
        except KeyboardInterrupt:
            self._warn("it was interrupted")

    def _save(self, least_scoring: float) -> None:
        fit = self._fit
        if fit.run.stop is Stop.DIVERGED or fit.safeguard.has_diverged():
            return
        # Scoring an iterate takes two epochs, so the file's history has as many as time allows.
        scoring = max(0.5 * _COST * self._timer.begin_save(), least_scoring)
        contents = contents_of(fit.result(), scoring)
        if contents.epoch.is_integer():
            fit.recorder.scores.setdefault(contents.epoch, Score(*contents.history.iloc[-1, :4]))
        try:
            archive.write(self._path, *file_format.pack(contents, self._run_state()))
            self._has_warned = False
        except OSError as error:
            self._warn(str(error))
        self._timer.end_save()

    def _run_state(self) -> RunState:
        run = self._fit.run
        return RunState(
            problem=self._identity,
            lipschitz=self._fit.lipschitz,
            stopping=run.workers.shared.stopping.tolist(),
            measures=run.workers.shared.measures,
            streams=run.workers.streams(),
            pauses={pause.saved_as: pause.state() for pause in run.pauses if pause.saved_as},
        )

    def _warn(self, cause: str) -> None:
        if not self._has_warned:
            warnings.warn(
                f"The checkpoint {self._path} could not be written: {cause}. Any earlier "
                "one is intact, and so is the fit. Free some space, or save the result elsewhere.",
                stacklevel=2,
            )
        self._has_warned = True


class _Timer:
    """When to save: at the given interval, or else ever more rarely as the fit goes on."""

    def __init__(self, interval: float | None, epoch: float) -> None:
        self._interval = interval
        self._began = self._saved_at = self._saving_since = self._resumed_at = time.perf_counter()
        self._cost = 0.0  # of the last save, in seconds
        self._resumed_epoch = epoch
        self._seconds_per_epoch = math.inf
        self._stride = 0  # epochs between the last two pauses

    def is_due(self, epoch: float) -> bool:
        """At a pause: whether there is anything new, and it is time to save it."""
        epochs = epoch - self._resumed_epoch
        if epochs <= 0:
            return False
        self._seconds_per_epoch = (time.perf_counter() - self._resumed_at + 1e-9) / max(epochs, 1)
        return self._seconds_left() <= 0

    def epochs_to_wait(self, epoch: float) -> int:
        """At the end of a pause: how many the workers may run before the next."""
        self._resumed_epoch = epoch
        self._resumed_at = time.perf_counter()
        expected = max(self._seconds_left() / self._seconds_per_epoch, 0)
        self._stride = int(min(expected, 4 * self._stride)) + 1
        return self._stride

    def begin_save(self) -> float:
        """Returns the seconds since the last."""
        self._saving_since = time.perf_counter()
        return self._saving_since - self._saved_at

    def end_save(self) -> None:
        self._saved_at = time.perf_counter()
        self._cost = self._saved_at - self._saving_since

    def _seconds_left(self) -> float:
        interval = self._interval
        if interval is None:
            interval = max(min((self._saved_at - self._began) / 4, 60), 1, self._cost / _COST)
        return self._saved_at + interval - time.perf_counter()


def _read(path: Path) -> tuple[Contents, RunState]:
    with archive.reading(path) as (about, arrays):
        contents = file_format.unpack(about, arrays)
        state = file_format.unpack_state(about, arrays)
    if state is None:
        raise ValueError(f"{path} is a saved result, not a checkpoint. {_START_FROM_IT}")
    return contents, state


def _check_problem(
    path: Path, problem: Problem, identity: dict[str, object], saved: Contents, state: RunState
) -> None:
    differences = [name for name, part in identity.items() if state.problem.get(name) != part]
    if not differences:  # a user's functions can be compared only by what they give
        x = problem.start(result_of(saved), np.random.default_rng(0), False, 1)
        is_single = any(part.dtype == np.float32 for part in saved.variables.values())
        slack = 1e-4 if is_single else 1e-9
        floor = slack * problem.scale**2
        if not math.isclose(problem.value(x, 1), saved.objective, rel_tol=slack, abs_tol=floor):
            differences = ["objective"]
    if differences:
        raise ValueError(
            f"{path} is a checkpoint of another problem, which differs in its "
            f"{' and '.join(differences)}. {_LEFT}, or delete it."
        )


def _check_method(path: Path, settings: Settings, has_seed: bool, saved: Contents) -> None:
    asked = settings.shown()
    names = ["update", "clock", "schedule", "step", "noise", "accelerate"]
    if has_seed:
        names.append("seed")
    # Which of these an unset step means depends on the threads, and those may change.
    defaults = ADAPTIVE, spelled(undelayed_step(settings.noise))
    if asked["step"] in defaults and saved.settings["step"] in defaults:
        names.remove("step")
    for name in names:
        if asked.get(name) != saved.settings.get(name):
            raise ValueError(
                f"{path} is a checkpoint with {name}={saved.settings.get(name)}, not "
                f"{asked.get(name)}. {_START_FROM_IT}"
            )
