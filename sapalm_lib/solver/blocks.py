"""The regularizers r_j of a flat vector, and the last two lines of Algorithm 1 on one block."""

import math
from collections.abc import Sequence

import numpy as np

from sapalm_lib.prox.base import ENTRY, VANISHING_STEP, Regularizer
from sapalm_lib.solver.state import SIZE, TRAVEL, VIOLATION, SharedState
from sapalm_lib.steps import violation
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned, squared_distance
from sapalm_lib.utils.calls import call, call_for_number
from sapalm_lib.utils.hashes import digest
from sapalm_lib.utils.jit import inlined, inlined_reduction, kernel
from sapalm_lib.utils.records import Record

VALUE, PROX, IS_COUPLED = range(3)  # the columns of Penalties.addresses


class Penalties(Record):
    """Block j is x[offsets[j]:offsets[j + 1]], and its regularizer has the row kinds[j] below."""

    offsets: Array
    kinds: Array
    addresses: Array
    parameters: Array


@inlined
def block(penalties: Penalties, j: int) -> slice:
    """Where x_j lies in x."""
    return slice(penalties.offsets[j], penalties.offsets[j + 1])


@inlined
def penalty(penalties: Penalties, j: int, w: Array) -> float:
    """r_j(w)"""
    kind = penalties.kinds[j]
    return float(call_for_number(penalties.addresses[kind, VALUE], (w, penalties.parameters[kind])))


@inlined
def prox(penalties: Penalties, j: int, w: Array, gamma: float) -> None:
    """Overwrite w with the prox of gamma r_j."""
    kind = penalties.kinds[j]
    call(penalties.addresses[kind, PROX], (w, gamma, penalties.parameters[kind], np.bool_(False)))


@inlined
def prox_step(penalties: Penalties, j: int, x_j: Array, g: Array, gamma: float, w: Array) -> float:
    """Set w to the prox of x_j - gamma g, and return its squared distance from x_j."""
    for i in range(len(w)):
        w[i] = x_j[i] - gamma * g[i]
    prox(penalties, j, w, gamma)
    return squared_distance(w, x_j)


@inlined_reduction
def squared_size(x_j: Array, w: Array) -> float:
    """Of a block, before its update or after."""
    size = 0.0
    for i in range(len(w)):
        before, after = x_j[i] ** 2, w[i] ** 2
        size += after if after > before else before
    return size


@inlined
def note_measures(
    measures: Array, j: int, distance: float, size: float, gamma: float, lipschitz: float
) -> None:
    """From the squared distance of block j's update, and its squared size."""
    measures[VIOLATION, j] = violation(distance, gamma, lipschitz) if lipschitz else distance
    measures[SIZE, j] = lipschitz * size


@inlined
def note_update(
    shared: SharedState,
    ledger: Array,
    j: int,
    distance: float,
    size: float,
    gamma: float,
    lipschitz: float,
) -> None:
    """The same in a fit, whose schedule may want L_j, and whose workers keep a ledger."""
    note_measures(shared.measures, j, distance, size, gamma, lipschitz)
    if len(shared.constants):
        shared.constants[j] = lipschitz
    ledger[TRAVEL] += lipschitz * distance


@inlined
def promise(
    penalties: Penalties, j: int, x_j: Array, w: Array, g: Array, lipschitz: float
) -> float:
    """How far the move from x_j to w lowers the objective at least, unless the read was stale."""
    slope = distance = 0.0
    for i in range(len(w)):
        slope += g[i] * (w[i] - x_j[i])
        distance += (w[i] - x_j[i]) ** 2
    saving = penalty(penalties, j, x_j) - penalty(penalties, j, w)
    if not math.isfinite(saving):  # since x_j was caught half written
        return 0.0
    return saving - slope - 0.5 * lipschitz * distance


@inlined
def is_finite(v: Array) -> bool:
    """Whether every entry is."""
    finite = True
    for i in range(len(v)):
        finite &= math.isfinite(v[i])
    return finite


@kernel
def total_penalty(penalties: Penalties, x: Array) -> float:
    """sum_j r_j(x_j)"""
    total = 0.0
    for j in range(len(penalties.kinds)):
        total += penalty(penalties, j, x[block(penalties, j)])
    return total


@kernel
def project(penalties: Penalties, x: Array) -> None:
    """Move x to the nearest point that meets the constraints."""
    for j in range(len(penalties.kinds)):
        x_j = x[block(penalties, j)]
        is_coupled = penalties.addresses[penalties.kinds[j], IS_COUPLED]
        if is_coupled or not penalty(penalties, j, x_j) < math.inf:
            prox(penalties, j, x_j, VANISHING_STEP)


class BlockRegularizers:
    """Block j is x[offsets[j]:offsets[j + 1]], and has the regularizer distinct[kinds[j]]."""

    def __init__(self, offsets: Array, kinds: Array, distinct: Sequence[Regularizer]) -> None:
        self.offsets = offsets
        self.sizes = np.diff(offsets)
        self.widest = int(self.sizes.max())
        self.distinct = distinct
        handles = [reg.handle(1) for reg in distinct]
        addresses = np.array([(h.value, h.prox, h.scope != ENTRY) for h in handles], np.int64)
        parameters = np.zeros((len(handles), max(h.parameters.size for h in handles)))
        for row, handle in zip(parameters, handles, strict=True):
            row[: handle.parameters.size] = handle.parameters[0]
        self.penalties = Penalties(offsets, kinds, addresses, parameters)

        # Neighbours with one regularizer on entries can be scored as a single block.
        is_coupled = addresses[:, IS_COUPLED].astype(bool)
        begins_run = np.append(True, kinds[1:] != kinds[:-1]) | is_coupled[kinds]
        run_offsets = offsets[np.append(begins_run, True)]
        self._runs = Penalties(run_offsets, kinds[begins_run], addresses, parameters)

    def value(self, x: Array) -> float:
        """sum_j r_j(x_j)"""
        return total_penalty(self._runs, x)

    def project(self, x: Array) -> None:
        """Make x meet the constraints."""
        project(self._runs, x)

    def buffers(self, count: int) -> Array:
        """Memory for so many blocks, on cache lines of its own."""
        return aligned((count, self.widest), np.dtype(np.float64))

    def is_zero(self) -> bool:
        """Whether there is no penalty or constraint at all."""
        return all(reg.traits.is_zero for reg in self.distinct)

    def summary(self) -> str | None:
        """The first few, in words."""
        labelled = {str(reg): reg for reg in self.distinct}
        labels = [label for label, reg in labelled.items() if not reg.traits.is_zero]
        if len(labels) > 5:
            labels = [*labels[:5], "..."]
        return ", ".join(labels) or None

    def identity(self) -> dict[str, object]:
        """For a checkpoint."""
        descriptions = [reg.description for reg in self.distinct]
        text = "\n".join(descriptions[kind] for kind in self.penalties.kinds.tolist())
        return {
            "blocks": digest(self.offsets),
            "regs": digest(np.frombuffer(text.encode(), np.uint8)),
        }


def numbered(regs: Sequence[Regularizer]) -> tuple[Array, list[Regularizer]]:
    """The place of each regularizer among the distinct ones, and those."""
    places = {reg: place for place, reg in enumerate(dict.fromkeys(regs))}
    return np.array([places[reg] for reg in regs], np.int32), list(places)
