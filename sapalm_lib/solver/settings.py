"""How a fit is to run."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from sapalm_lib.results.result import Iterate
from sapalm_lib.rules import Rule
from sapalm_lib.solver.custom.schedule import Schedule
from sapalm_lib.solver.virtual_clock import Duration
from sapalm_lib.steps import Noise, Step, is_exact
from sapalm_lib.utils import checks


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of ``solve``."""

    threads: int
    seed: int
    max_epochs: int
    schedule: str | Schedule
    update: Rule | None = None
    clock: str | Duration | None = None
    tol: float = 0.0
    max_seconds: float = math.inf
    init_name: str | None = "given"  # the argument init, unless that was a point
    step: Step = 1.0
    noise: Noise = None
    accelerate: bool = True
    callback: Callable[[Iterate], object] | None = None
    progress: bool | str | None = False
    keeps_history: bool = True  # which a callback needs too

    @property
    def is_accelerated(self) -> bool:
        """A second sweep over one noisy gradient would only fit the noise."""
        return self.accelerate and is_exact(self.noise)

    @property
    def real_threads(self) -> int:
        """Those that the process may use for the fit."""
        return 1 if self.clock else self.threads

    def shown(self) -> dict[str, object]:
        """Those that shape a fit, as numbers and text. Results and checkpoints hold them."""
        optional = {"update": self.update and self.update.name, "clock": _named(self.clock)}
        return {name: value for name, value in optional.items() if value} | {
            "max_epochs": self.max_epochs,
            "tol": self.tol,
            "schedule": _named(self.schedule),
            "accelerate": self.accelerate,
            "max_seconds": self.max_seconds if self.max_seconds < math.inf else None,
            "init": self.init_name,
            "step": spelled(self.step),
            "noise": spelled(self.noise),
            "threads": self.threads,
            "seed": self.seed,
        }


def _named(setting: object) -> object:
    return checks.name_of(setting) if callable(setting) else setting


def spelled(setting: Step | Noise) -> object:
    """A step or a noise, as numbers and text."""
    if isinstance(setting, float | str | None):
        return setting
    fields = dataclasses.asdict(setting)
    numbers = {name: None if value is None else float(value) for name, value in fields.items()}
    return {"name": type(setting).__name__, **numbers}
