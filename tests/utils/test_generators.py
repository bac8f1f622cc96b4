"""A generator reaches compiled code without any Python, in which Ctrl-C would crash numba."""

import sys

import numpy as np
import pytest

from sapalm_lib.utils import jit


@jit.uncached
def draw(rng):
    """One draw through each of a bit generator's three functions."""
    return rng.random(), rng.standard_normal(), rng.random(dtype=np.float32)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_the_draws_are_numpys_and_no_python_runs_in_the_call(bits):
    ours = np.random.Generator(bits(0))
    numpys = np.random.Generator(bits(0))
    assert draw(ours) == draw.py_func(numpys)

    [compiled] = draw.overloads.values()
    events = []
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        drawn = compiled.entry_point(ours)
    finally:
        sys.setprofile(None)
    assert drawn == draw.py_func(numpys)
    assert events.count("call") <= 1  # numba may give notice of the compiled function
