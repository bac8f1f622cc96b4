"""Records, and calls by address, against the same arithmetic in NumPy."""

import copy
import pickle
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sapalm_lib.utils import jit
from sapalm_lib.utils.calls import call_bound_for_number, call_for_number
from sapalm_lib.utils.records import Record


class Scales(NamedTuple):
    weight: float
    rows: np.ndarray


class Inner(Record):
    matrix: np.ndarray
    is_negated: bool


class Outer(Record):
    first: int
    scales: Scales
    inner: tuple[Inner, ...]


@jit.kernel
def weighted_sum(outer, which):
    inner = outer.inner[which]
    total = 0.0
    for i in range(outer.first, len(inner.matrix)):
        for j in range(inner.matrix.shape[1]):
            total += outer.scales.rows[i] * inner.matrix[i, j]
    return outer.scales.weight * (-total if inner.is_negated else total)


@jit.kernel
def through_bound(address, which):
    return call_bound_for_number(address, (which,))


@jit.kernel
def through_plain(address, outer, which):
    return call_for_number(address, (outer, which))


def example(rows=5, columns=3):
    rng = np.random.default_rng(rows)
    matrices = rng.random((2, rows, 2 * columns), np.float32)[:, ::-1, ::2]
    inner = Inner(matrices[0], False), Inner(matrices[1], True)
    return Outer(1, Scales(-0.25, np.arange(rows, dtype=np.int32)), inner)


@given(rows=st.integers(2, 9), columns=st.integers(2, 9), which=st.integers(0, 1))
def test_a_kernel_sees_the_fields_of_a_record_and_of_its_copies(rows, columns, which):
    outer = example(rows, columns)
    expected = -0.25 * (-1) ** which * (outer.scales.rows @ outer.inner[which].matrix).sum()
    assert weighted_sum(outer, which) == pytest.approx(expected, rel=1e-5)
    doubled = outer._replace(scales=outer.scales._replace(weight=-0.5))
    assert weighted_sum(doubled, which) == 2 * weighted_sum(outer, which)
    for other in copy.deepcopy(outer), pickle.loads(pickle.dumps(outer)):
        outer.inner[which].matrix[:] = 0
        assert weighted_sum(other, which) == pytest.approx(expected, rel=1e-5)


def test_a_field_keeps_its_type():
    with pytest.raises(TypeError, match="first must keep its type"):
        example()._replace(first=1.0)


def test_a_call_with_other_types_is_refused():
    outer = example()
    plain = jit.address_for(weighted_sum, numba.float64, outer, 0)
    bound = jit.bound(weighted_sum, numba.float64, outer, 0)
    assert through_plain(plain, outer, 1) == through_bound(int(bound), 1) == weighted_sum(outer, 1)
    for wrong in (
        lambda: through_plain(plain, outer, 1.0),
        lambda: through_plain(plain, outer.inner[0], 1),
        lambda: through_plain(int(bound), outer, 1),
        lambda: through_bound(plain, 1),
    ):
        with pytest.raises(TypeError, match="compiled for other types"):
            wrong()
