"""G belongs to the very numbers that went into P, in whatever state the summaries are."""

import functools
import threading

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sapalm_lib as sp
from sapalm_lib.solver import state
from sapalm_lib.solver.workers import Mode, Plan
from sapalm_lib.tuned.complete import reads
from sapalm_lib.utils import jit

RANK, DEPTH = 5, 700
FORMS = pytest.mark.parametrize("form", [np.array, np.asfortranarray, scipy.sparse.csr_array])


@functools.cache
def identity(form):
    return sp.Factorization(form(np.eye(DEPTH)), RANK).layout


class Reader:
    """With A the identity, P is the copy of Y that was read."""

    def __init__(self, form):
        layout = identity(form)
        x = np.random.default_rng(0).normal(size=2 * RANK * DEPTH)
        workers = layout.workers(x, Plan(Mode.PLAIN, "sweep", 4, [jit.SOME_GENERATOR]))
        self.shared = workers.shared
        self.side = workers.members[0].kernel.args[0][0]
        self.kernel = reads.read_sparse if form is scipy.sparse.csr_array else reads.read_dense
        self.source = reads.Source(layout._given.cells(0), 0)
        self.Y = layout.factors(x)[1]
        summaries = self.side.snapshot.summaries
        self.edges, self.marks = summaries.edges, summaries.marks
        state.allow_work(self.shared, 1)

    def read(self, runs=((0, DEPTH),)):
        snapshot = self.side.snapshot
        P = np.zeros((RANK, DEPTH))
        arguments = P, 0, DEPTH, snapshot, self.Y, np.array(runs)
        self.kernel(self.source, *arguments, self.shared.counters, False)
        np.testing.assert_allclose(snapshot.G[0, :, :RANK], P @ P.T, atol=1e-9)
        return P

    def begin(self, tile):
        self.marks[tile, 0] += 1
        self.Y[:, self.edges[tile] : self.edges[tile + 1]] *= -0.999
        self.Y[0, self.edges[tile]] = np.sin(self.marks[tile, 0])

    def end(self, tile):
        self.marks[tile, 1] += 1


EVENTS = st.tuples(st.sampled_from(["begin", "end", "edit", "batch"]), st.integers(0, 3))


@FORMS
@given(events=st.lists(EVENTS, max_size=8))
def test_a_read_is_current_whatever_the_writers_have_left(form, events):
    reader = Reader(form)
    for event, tile in events:
        if event == "begin":
            reader.begin(tile)
        elif event == "end" and reader.marks[tile, 1] < reader.marks[tile, 0]:
            reader.end(tile)
        elif event == "edit":  # as in a pause
            reader.Y *= 1.5
            state.allow_work(reader.shared, 1)
        elif event == "batch":
            P = reader.read([(50 * tile, 400), (650, 690)])
            assert np.count_nonzero(P[1]) == 440 - 50 * tile
            snapshot, rng = reader.side.snapshot, np.random.default_rng(tile)
            reads.draw_batch(snapshot, reader.Y, 200.0, reader.shared.counters, rng)
            np.testing.assert_allclose(snapshot.all_squares, (reader.Y**2).sum(axis=1))
        np.testing.assert_array_equal(reader.read(), reader.Y)


@FORMS
def test_a_read_is_consistent_beside_a_running_writer(form):
    reader = Reader(form)
    reader.read()
    done = threading.Event()

    def write():
        while not done.is_set():
            for tile in range(len(reader.marks)):
                reader.begin(tile)
                reader.end(tile)
            done.wait(1e-4)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for _ in range(300):
            reader.read()
    finally:
        done.set()
        writer.join()
