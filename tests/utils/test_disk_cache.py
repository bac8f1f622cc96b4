"""The cache under mishaps. Each call of `fresh` is a function as a new process would meet it."""

import errno
import os

import numba
import numpy as np
import pytest
from reference import ROOT, python

from sapalm_lib.utils import disk_cache, edits, jit

MEMORY = np.arange(4.0)
PAIR = MEMORY[:2]  # so that a read just past its end is harmless


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_settings_so_far", set())
    yield tmp_path
    monkeypatch.undo()
    numba.config.reload_config()


def fresh():
    def entry(x, i):
        return x[i]

    numba.config.reload_config()
    disk_cache._settings_so_far.clear()
    return jit.cached(entry)


def compiles(x=PAIR):
    entry = fresh()
    assert entry(x, 1) == 1
    return bool(entry.dispatcher.stats.cache_misses)


def files(cache):
    return sorted(path for path in cache.rglob("*") if path.is_file())


def with_flipped_code(stored):
    middle = len(stored) // 4
    return stored[:middle] + bytes([stored[middle] ^ 1]) + stored[middle + 1 :]


def test_compiling_is_announced_once_and_loading_is_not(caplog):
    disk_cache._say_compiling.cache_clear()
    assert compiles()
    assert compiles(PAIR.astype(np.float32))
    assert caplog.text.count("happens once") == 1
    disk_cache._say_compiling.cache_clear()
    assert not compiles()
    assert caplog.text.count("happens once") == 1


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-99], with_flipped_code])
def test_a_damaged_file_is_compiled_again_once(damage, cache):
    assert compiles()
    for path in cache.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert compiles()
    assert not compiles()


def test_one_signature_never_gets_the_code_of_another(cache):
    assert compiles() and compiles(np.arange(2))
    one, other = (path for path in files(cache) if path.suffix == ".nbc")
    one.replace(other)
    assert compiles() and compiles(np.arange(2))


def test_a_full_disk_only_costs_the_cache(cache, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(os, "replace", no_room)
        assert compiles()
    assert not files(cache)
    assert compiles()
    assert not compiles()


def test_a_file_from_another_source_is_replaced_and_not_run(cache, monkeypatch):
    assert compiles()
    with monkeypatch.context() as edited:
        edited.setattr(edits, "_COMPILER_SOURCE", b"pass")
        assert compiles()
        assert not compiles()
    assert len(files(cache)) == 1
    assert compiles()


def test_bounds_checks_neither_stick_nor_go_missing(monkeypatch):
    for is_checked in True, False, True:
        with monkeypatch.context() as setting:
            if is_checked:
                setting.setenv("NUMBA_BOUNDSCHECK", "1")
                with pytest.raises(IndexError):
                    fresh()(PAIR, 2)
            else:
                assert fresh()(PAIR, 2) == 2


def test_without_the_compiler_the_library_imports_and_says_why_it_cannot_fit(monkeypatch):
    program = """
import numpy as np, pytest, sapalm_lib as sp
for attempt in (
    lambda: sp.prox.L1(1).prox([2.5], 1),
    lambda: sp.prox.Separable(lambda w: w * w, lambda v, step: v / (1 + 2 * step)),
    lambda: sp.solve(sp.problems.sparse_pca(20)),
    lambda: sp.solve(sp.problems.lasso(20, 10)),
    lambda: sp.solve(sp.Factorization(np.array([[1, np.nan], [2, 3]]), 1)),
):
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT is set.*Unset it"):
        attempt()
"""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    done = python(ROOT, "-c", program)
    assert done.returncode == 0, done.stderr
