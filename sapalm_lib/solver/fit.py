"""One fit, put together: its start, its workers, its steps and the driver's hooks."""

import contextlib

import numpy as np

from sapalm_lib import steps
from sapalm_lib.results.result import Result
from sapalm_lib.solver.custom.arguments import custom_pauses, planned
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.control import Control
from sapalm_lib.solver.hooks.monitor import Monitor
from sapalm_lib.solver.hooks.recorder import Recorder
from sapalm_lib.solver.hooks.safeguard import Safeguard
from sapalm_lib.solver.hooks.stopping import Stopping
from sapalm_lib.solver.problem import Evaluator, Problem
from sapalm_lib.solver.settings import Settings
from sapalm_lib.solver.virtual_clock import Timing
from sapalm_lib.solver.workers import Mode, Plan, Stop
from sapalm_lib.utils import parallel


class Fit:
    """lipschitz is the problem's L, if an earlier part of the same fit has estimated it."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        stopping: Stopping,
        init: object,
        lipschitz: float | None = None,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.lipschitz = lipschitz
        # Children of the seed, so the start is unrelated to data drawn with the same seed.
        seeded = np.random.default_rng(settings.seed)
        start_rng, step_rng, rng = seeded.spawn(3)
        x = problem.start(init, start_rng, settings.accelerate, settings.real_threads)

        step, noise = settings.step, settings.noise
        mode = Mode.ACCELERATED if settings.is_accelerated else Mode.PLAIN
        rngs = rng.spawn(settings.threads)
        plan = Plan(mode, "", settings.threads, rngs, step, noise)
        plan = planned(plan, x, settings.update, settings.schedule)
        if clock := settings.clock:
            plan = plan._replace(
                timing=Timing(clock if callable(clock) else None, *seeded.spawn(1))
            )
        workers = problem.workers(x, plan)
        helpers = parallel.for_one_pass(problem.work, settings.real_threads)

        def estimate_lipschitz() -> float:
            self.lipschitz = self.lipschitz or problem.lipschitz(x, step_rng, helpers)
            return self.lipschitz

        # Workers that keep up with one another each make one update during another's.
        tau = workers.overlap.others if workers.shared.blocks.can_be_stale else 0
        rule = steps.make_rule(step, noise, settings.max_epochs, problem.m, tau, estimate_lipschitz)
        run = self.run = Run(workers, rule, settings.max_epochs, settings.max_seconds)
        run.wants_iterates = settings.keeps_history

        recorder = self.recorder = Recorder(run, Evaluator(problem, rule, helpers), settings)
        own_pauses = problem.pauses(run, plan, rng)
        own_pauses += custom_pauses(plan, settings.schedule, workers.shared)
        controls = [pause for pause in own_pauses if isinstance(pause, Control)]
        safeguard = self.safeguard = Safeguard(run, recorder, controls)
        self._monitor = Monitor(run, recorder, settings)
        stopping.arm(run, recorder)
        run.watchers = [safeguard, stopping, self._monitor, recorder]
        # The problem's own pauses may change x, so they come before those that judge it.
        run.pauses = [*own_pauses, recorder, safeguard, stopping]

    def finish(self) -> Result:
        """Run to the end."""
        with contextlib.closing(self._monitor):
            self.run.finish()
        self.run.release()
        return self.result()

    def interrupted(self) -> Result:
        """The result so far, after Ctrl-C has ended ``finish``."""
        self.run.stop = Stop.CTRL_C
        with contextlib.suppress(KeyboardInterrupt):  # another one must not lose the result
            self.run.pause()
        self.run.release()
        return self.result()

    def result(self) -> Result:
        """What the user gets. A fit that has not ended counts as interrupted."""
        stop = self.run.stop if self.run.stop.ends_fit else Stop.INTERRUPTED
        recorder = self.recorder
        trajectory = (
            recorder.finite_trajectory() if stop is Stop.DIVERGED else recorder.trajectory()
        )
        shown = self.problem.summary() | self.settings.shown()
        return Result(trajectory, stop.status, shown, self.run.workers.delays())
