"""A rule in one fit: its memory, its workers' hands, and what it is told of its mistakes."""

from collections.abc import Callable

import numba
import numpy as np

from sapalm_lib.rules import Rule
from sapalm_lib.solver.custom.block import Hand, Oracle
from sapalm_lib.solver.custom.compiled_block import compiled_address
from sapalm_lib.solver.custom.python_block import Calls, PythonBlock
from sapalm_lib.solver.faults import Fault, not_finite
from sapalm_lib.utils import checks, memory
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned
from sapalm_lib.utils.python_calls import python_address

_FLOAT = np.dtype(np.float64)

Shape = tuple[int, ...]
# From a block's index and its shape in the kernel: the user's name for it, and their shape.
Describe = Callable[[int, Shape], tuple[str, Shape]]


def by_number(index: int, shape: Shape) -> tuple[str, Shape]:
    """The ``Describe`` of blocks that have no names."""
    return str(index), shape


class Updates:
    """Those of the iterate x. A schedule of the user's needs the plain step measured as well."""

    def __init__(self, rule: Rule, x: Array, measures_plain_step: bool) -> None:
        size = 8 * (rule.memory + 1) * len(x)
        memory.require(size, f"The rule {rule.name}", "Give it less memory.")
        self.rule = rule
        self.kept = np.zeros((rule.memory, len(x)))
        self.visits = np.zeros(len(x), np.int64)
        self._x = x
        self._start = float(abs(x).max())
        self._measures_plain_step = measures_plain_step

    def new_hand(
        self, oracle: Oracle, rng: np.random.Generator, largest: Shape, describe: Describe
    ) -> Hand:
        """For one worker, none of whose blocks has more entries than this shape."""
        size = int(np.prod(largest))
        hand = Hand(
            oracle=oracle,
            w=aligned((size,), _FLOAT),
            memory=aligned((self.rule.memory * size,), _FLOAT),
            notes=aligned((4,), _FLOAT),
            rng=rng,
            kept=self.kept,
            visits=self.visits,
            spare=aligned((size if self._measures_plain_step else 0,), _FLOAT),
        )
        calls = Calls(hand)

        def in_python(shape: Shape, index: int, visits: int, delay: int, has_raised: int) -> None:
            name, shape = describe(index, shape[-len(largest) :])
            who = f"rule {self.rule.name}, on block {name},"
            self._apply(who, hand, PythonBlock(calls, shape, index, visits, delay))
            if has_raised:
                raise RuntimeError(
                    f"The {who} raised an exception when compiled, and none when it was repeated "
                    "in Python. Look for the cause with jit=False."
                )

        return hand._replace(
            in_python=python_address(in_python, numba.void, (1, 1), 0, 0, 0, 0),
            compiled=compiled_address(self.rule, hand, len(largest)) if self.rule.jit else 0,
        )

    def _apply(self, who: str, hand: Hand, block: PythonBlock) -> None:
        shape, memory = block.x.shape, block.memory
        try:
            answer = self.rule.function(block)
            if block.memory is not memory:
                memory[:] = block.memory
        except Fault:
            raise
        except FloatingPointError as error:
            raise not_finite(f"in the {who} {error}", self._x, self._start) from error
        except Exception as error:
            error.add_note(f"The {who} raised this.")
            raise
        finally:
            block.close()
        w = checks.returned(f"The {who}", answer, shape)
        if not np.isfinite(w).all():
            raise not_finite(f"the {who} returned NaN or inf", self._x, self._start)
        hand.w[: w.size] = w.reshape(-1)
