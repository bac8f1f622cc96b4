"""A layout as a problem for the solver: its start, its L, and what a result says of it."""

import math
from typing import Protocol

import numpy as np

from sapalm_lib.inputs.data import Fingerprint
from sapalm_lib.problems.factorization.extrapolation import wild_prediction_warning
from sapalm_lib.prox.base import COMPONENT, VECTOR
from sapalm_lib.results.decoding import Offsets
from sapalm_lib.results.labels import Labels
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.problem import Problem, Sizes
from sapalm_lib.solver.state import VIOLATION
from sapalm_lib.solver.workers import Mode, Plan, Workers
from sapalm_lib.steps import LONGEST_STEP, StepRule
from sapalm_lib.tuned.complete.layout import CompleteLayout
from sapalm_lib.tuned.factors.acceleration import Acceleration
from sapalm_lib.tuned.factors.layout import Layout
from sapalm_lib.tuned.factors.model import dead_components
from sapalm_lib.tuned.factors.rounding import Rounding
from sapalm_lib.tuned.factors.svd import leading_singular
from sapalm_lib.utils import checks, memory, parallel
from sapalm_lib.utils.arrays import Array


class Source(Protocol):
    """The data behind a layout, wherever its cells are."""

    @property
    def labels(self) -> Labels | None:
        """Of the rows and the columns."""

    def fingerprint(self, adds_repeats: bool) -> Fingerprint:
        """What a checkpoint remembers of it."""


class LowRankProblem(Problem):
    """A factorization from checked parts. Users make one through ``Factorization``."""

    def __init__(self, source: Source, layout: Layout) -> None:
        rank, regs = layout.model.rank, layout.model.regs
        memory.require_fit(layout.shape, rank, layout.dtype, 1, layout.numbers_per_vector)
        for reg in regs:
            reg.parameter_table(rank)  # which checks any counts for each component
        self._source = source
        self.layout = layout
        self.m = rank * sum(layout.shape)
        self.work = layout.work
        self.scale = layout.scale
        self.is_regularized = not all(reg.traits.is_zero for reg in regs)
        self.labels = source.labels
        self.decoder = layout.decoder

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.layout.model.rank

    def start(
        self, init: object, rng: np.random.Generator, accelerate: bool, threads: int
    ) -> Array:
        layout = self.layout
        memory.require_fit(
            layout.shape, self.rank, layout.dtype, threads, layout.numbers_per_vector
        )
        if init is None and not accelerate:
            init = "random"
        elif accelerate and layout.improves_svd and isinstance(init, str) and init == "svd":
            init = None
        X, Y, offsets = self._first_point(init, rng, parallel.for_one_pass(self.work, threads))
        largest = max(X.max(), -X.min(), Y.max(), -Y.min())
        if largest > math.sqrt(np.finfo(layout.dtype).max / self.m):
            raise ValueError(f"init is too large to square in {layout.dtype}. Rescale it.")
        x = layout.pack(X, Y, offsets)
        layout.project(x)
        for factor, reg in zip(layout.factors(x), layout.model.regs, strict=True):
            if not (np.isfinite(factor).all() and math.isfinite(reg.evaluate(factor))):
                raise ValueError(
                    f"{reg} has no finite value at the start, even after its prox. Check that "
                    f"its two functions agree, and that some {x.dtype} number satisfies it."
                )
        return x

    def workers(self, x: Array, plan: Plan) -> Workers:
        if plan.timing and not isinstance(self.layout, CompleteLayout):
            raise ValueError(
                "The virtual clock needs a factorization with every cell and the squared loss, "
                "without weights, offsets or scale_by_count. Any other kernel reads while it "
                "writes. Leave clock unset."
            )
        return self.layout.workers(x, plan)

    def check_custom(self, what: str, per: str) -> None:
        remedy = "Or state the problem as a BlockProblem."
        if not isinstance(self.layout, CompleteLayout):
            raise ValueError(
                f"{what} needs a factorization with every cell and the squared loss, without "
                f"weights, offsets or scale_by_count. Leave it out. {remedy}"
            )
        for reg in self.layout.model.regs:
            if reg.scope == COMPONENT:
                raise ValueError(
                    f"{what} takes a factor one tile at a time, and {reg} couples a whole "
                    f"component, which every per would cut through. Leave it out. {remedy}"
                )
            if reg.scope >= VECTOR and per == "component":
                raise ValueError(
                    f"{reg} couples the components of each vector, and per='component' would cut "
                    "through that. Use a rule with per='tile'."
                )

    def value(self, x: Array, threads: int) -> float:
        return self.layout.value(x, threads)

    def lipschitz(self, x: Array, rng: np.random.Generator, threads: int) -> float:
        # The Hessian's norm is at most |X|^2 + |Y|^2 + |residual|, in spectral norms, and
        # at a balanced fit each term is at most |A|. No constant holds everywhere.
        norm = leading_singular(self.layout.filled_matrix(), 1, rng, threads).values.sum()
        squares = sum(np.linalg.norm(F, 2) ** 2 for F in self.layout.factors(x))
        return float(self.layout.curvature * (norm + max(2 * norm, squares)))

    def repair(self, x: Array) -> None:
        self.layout.repair(x)

    def measure(self, x: Array, rule: StepRule, threads: int) -> Array:
        measures = super().measure(x, rule, threads)
        # Where L_j = 0, a step's length weighs nothing. What the penalty could shed stands in.
        X, Y = self.layout.factors(x)
        reg_x, reg_y = self.layout.model.regs
        for factor, other, reg in (X, Y, reg_x), (Y, X, reg_y):
            idle = ~other.any(axis=1, keepdims=True)
            if idle.all() or (idle.any() and reg.scope < VECTOR):
                best = np.where(idle, reg.apply(factor, LONGEST_STEP), factor)
                measures[VIOLATION, 0] += 2 * max(reg.evaluate(factor) - reg.evaluate(best), 0)
        return measures

    def sizes(self, x: Array, threads: int) -> Sizes:
        rounding = (1e-6 if self.layout.dtype == np.float32 else 1e-12) * self.layout.norm
        return Sizes(self.scale, rounding)

    def pauses(self, run: Run, plan: Plan, rng: np.random.Generator) -> list[Pause]:
        control = self.layout.control(run, plan)
        pauses: list[Pause] = [control] if control else super().pauses(run, plan, rng)
        if squares := self.layout.rounded_squares(plan):
            pauses.insert(0, Rounding(run, squares))
        can_rescale = any(reg.traits.depends_on_scale for reg in self.layout.model.regs)
        if plan.mode is Mode.ACCELERATED and (can_rescale or not self.layout.is_multiplicative):
            pauses.append(Acceleration(run, self.layout, plan, rng))
        return pauses

    def variables(self, x: Array) -> dict[str, Array]:
        X, Y = self.layout.factors(x)
        offsets = self.layout.offsets(x)
        return {"X": X, "Y": Y} | (offsets._asdict() if offsets else {})

    def summary(self) -> dict[str, object]:
        model = self.layout.model
        rows, columns = self.layout.shape
        if self.decoder is not None:  # a categorical column of A takes several of Y
            columns = len(self.decoder.kinds)
        reg_x, reg_y = (None if reg.traits.is_zero else str(reg) for reg in model.regs)
        return {
            "A": f"{rows:,} x {columns:,} {self.layout.dtype}",
            "rank": model.rank,
            "loss": ", ".join(map(str, dict.fromkeys(model.losses))),
            "reg_x": reg_x,
            "reg_y": reg_y,
            **self.layout.details(),
        }

    def identity(self) -> dict[str, object]:
        model = self.layout.model
        data = self._source.fingerprint(model.is_least_squares)
        each = model.losses if len(set(model.losses)) > 1 else model.losses[:1]
        options = [data.zeros_missing, model.offsets, model.offset_ridge, model.scale_by_count]
        return {
            "shape": list(data.shape),
            "rank": model.rank,
            "data": [
                getattr(self._source, "A", self.layout).dtype.name,
                data.checksum,
                data.stored,
            ],
            "weights": data.weights,
            "loss": [loss.description for loss in each],
            "regs": [reg.description for reg in model.regs],
            "options": str(options),  # a new option needs a key of its own
        }

    def remarks(self, x: Array) -> list[str]:
        X, Y = self.layout.factors(x)
        remedy = "Put a ridge on both factors, or a stronger one, or lower the rank."
        wild = wild_prediction_warning(X, Y, self.layout.largest_to_explain(), remedy)
        return [remark for remark in (self._dead_warning(X, Y), wild) if remark]

    def _dead_warning(self, X: Array, Y: Array) -> str | None:
        dead = dead_components(X, Y)
        if not dead.size:
            return None
        rows = np.array2string(dead, threshold=12, separator=", ")
        remedy = "Lower the penalties or the rank, or try another init."
        return (
            f"{dead.size} of {self.rank} components died: they are zero in X or Y (rows {rows}). "
            + (remedy if self.layout.norm else "A is all zeros.")
        )

    def _first_point(
        self, init: object, rng: np.random.Generator, threads: int
    ) -> tuple[Array, Array, Offsets | None]:
        if init is None or isinstance(init, str):
            name = None if init is None else checks.choice("init", init, ("svd", "random"))
            X, Y = self.layout.start(name, rng, threads)
            return X, Y, None
        if hasattr(init, "X") and hasattr(init, "Y"):
            return self._checked_point(init.X, init.Y, getattr(init, "offsets", None), "init's ")
        if isinstance(init, tuple | list) and len(init) == 2:
            return self._checked_point(init[0], init[1], None, "init's ")
        raise TypeError("init must be (X0, Y0), an earlier result, 'svd' or 'random'.")

    def _checked_point(
        self, X: object, Y: object, offsets: object, whose: str = ""
    ) -> tuple[Array, Array, Offsets | None]:
        rows, columns = self.layout.shape
        checked = None
        if offsets is not None:
            if not isinstance(offsets, tuple | list) or len(offsets) != 3:
                raise TypeError("offsets must be (mean, rows, columns), as in result.offsets.")
            checked = Offsets(
                float(checks.finite_array(f"{whose}offsets.mean", offsets[0], ())),
                checks.finite_array(f"{whose}offsets.rows", offsets[1], (rows,)),
                checks.finite_array(f"{whose}offsets.columns", offsets[2], (columns,)),
            )
        return (
            checks.finite_array(f"{whose}X (rank x rows)", X, (self.rank, rows)),
            checks.finite_array(f"{whose}Y (rank x columns)", Y, (self.rank, columns)),
            checked,
        )
