"""From the ``reg`` argument of a regression to its blocks."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sapalm_lib.prox.base import COMPONENT, ENTRY, Regularizer
from sapalm_lib.prox.on_entries import NO_PENALTY, checked_regularizer
from sapalm_lib.solver.blocks import BlockRegularizers, numbered
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array, first_true

Regs: TypeAlias = Regularizer | Sequence[tuple[ArrayLike | slice, Regularizer | None]] | None


class Group(NamedTuple):
    """Some columns of A, and the regularizer on their coefficients."""

    columns: Array
    reg: Regularizer


def checked_groups(reg: object, names: pd.Index) -> list[Group]:
    """They hold each column once. Those that reg leaves out have no penalty."""
    count = len(names)
    if not isinstance(reg, list | tuple):
        return [Group(np.arange(count), checked_regularizer("reg", reg))]
    groups = []
    for k, pair in enumerate(reg):
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(
                "reg must be a regularizer, or a list of pairs (columns, regularizer), but "
                f"reg[{k}] is {pair!r:.60}."
            )
        columns = _positions(f"The columns of reg[{k}]", pair[0], names)
        groups.append(Group(columns, checked_regularizer(f"reg[{k}][1]", pair[1])))
    listed = np.concatenate([np.empty(0, np.intp), *(group.columns for group in groups)])
    uses = np.bincount(listed, minlength=count)
    repeated = first_true(uses > 1)
    if repeated is not None:
        raise ValueError(
            f"reg lists column {names.tolist()[repeated]!r} more than once, but groups cannot "
            "overlap. Give each group its own copy of that column."
        )
    groups.append(Group(np.flatnonzero(uses == 0), NO_PENALTY))
    return [group for group in groups if len(group.columns)]


def _positions(what: str, columns: object, names: pd.Index) -> Array:
    count = len(names)
    if isinstance(columns, slice):
        return np.arange(*columns.indices(count))
    given = np.atleast_1d(np.asarray(columns))
    if given.ndim > 1 or (given.dtype == bool and len(given) != count):
        raise ValueError(f"{what} must be a list, or a mask of length {count}, not {given.shape}.")
    if given.dtype == bool:
        return np.flatnonzero(given)
    if given.dtype.kind not in "OU" and not _are_names(what, columns, given, names):
        return checks.positions(what, given, count) % count
    found = names.get_indexer_for(pd.Index(given))
    if (found < 0).any():
        unknown = [name for name in given.tolist() if name not in names]
        raise ValueError(f"{what} include {unknown[0]!r}, which A lacks. Pass names or positions.")
    return np.asarray(found)


def _are_names(what: str, columns: object, numbers: Array, names: pd.Index) -> bool:
    """Whether numbers stand for columns of those names. Otherwise they are positions."""
    if names.equals(pd.RangeIndex(len(names))) or not pd.Index(numbers).isin(names).all():
        return False
    are_positions = numbers.dtype.kind in "iu" and (numbers < len(names)).all()
    if isinstance(columns, pd.Index) or not are_positions:
        return True
    if set(names[numbers]) != set(numbers):
        warnings.warn(
            f"{what} are taken as positions, although A has columns of those names. For names, "
            "pass a pandas Index, and for positions a mask.",
            stacklevel=5,
        )
    return False


def blocks_of(groups: list[Group], width: int, levels: int) -> tuple[Array, BlockRegularizers]:
    """The order of the variables, as ``Columns`` has it, and their blocks.

    With several levels x is a matrix, which a regularizer on vectors takes as it does a factor.
    """
    tables = []  # with a row for each block
    for columns, reg in groups:
        by_level = width * np.arange(levels)[:, None] + columns
        if reg.scope == ENTRY:
            tables.append(by_level.reshape(-1, 1))
        elif reg.scope == COMPONENT and levels > 1:
            tables.append(by_level.T)
        else:
            tables.append(by_level)
    counts, sizes = np.array([table.shape for table in tables]).T
    offsets = np.append(0, np.cumsum(sizes.repeat(counts)))
    kinds, distinct = numbered([group.reg for group in groups])
    order = np.concatenate([table.ravel() for table in tables])
    return order, BlockRegularizers(offsets, kinds.repeat(counts), distinct)
