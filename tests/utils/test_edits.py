"""An edit compiles what depends on it and nothing else, and stale code never runs."""

import json
import shutil

import pytest
from reference import ROOT, python

FILES = {
    "sizes": "OFFSET = 1\nSIGN = 1\n",
    "formulas": """
from sapalm_lib.utils.jit import formula

@formula
def scaled(x):
    return 10 * x
""",
    "callees": """
from formulas import scaled
from sizes import SIGN
from sapalm_lib.utils.jit import subroutine

POWER = 2

@subroutine
def inner(x):
    return SIGN * (scaled(x) + x**POWER)
""",
    "kernels": """
import sizes
from callees import inner
from sapalm_lib.utils.calls import call_for_number
from sapalm_lib.utils.jit import kernel

@kernel
def outer(x):
    '''Of x.'''
    return float(inner(x) + sizes.OFFSET)

@kernel
def unrelated(address, x):
    return call_for_number(address, (x,))
""",
}
SET_UP = """
import json, pathlib, numba, pytest
from sapalm_lib.utils import jit

def edit(name, old, new):
    path = pathlib.Path(f"{name}.py")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))

def run():
    import kernels
    address = jit.address_for(kernels.outer, numba.float64, 3)
    values = {kernels.outer(3), kernels.unrelated(address, 3)}
    both = kernels.outer, kernels.unrelated
    print(json.dumps([*values, *(len(k.dispatcher.stats.cache_misses) for k in both)]))
    return address
"""


@pytest.fixture
def printed(tmp_path, monkeypatch):
    """For each `run` of a program: the value, and whether each of the two kernels was compiled."""
    for name, source in FILES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def run(program):
        done = python(tmp_path, "-B", "-c", program)
        assert done.returncode == 0, done.stdout + done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    return run


def test_a_new_process_compiles_only_what_an_edit_has_changed(printed):
    def after(*edits):
        return printed(SET_UP + "".join(f"edit{one}\n" for one in edits) + "run()")

    assert after() == [[40, 1, 1]]
    comments = ("kernels", "import sizes", "# Moved.\nimport sizes"), ("kernels", "Of x", "Other")
    assert after(*comments, ("sizes", "SIGN", "UNUSED = 5\nSIGN")) == [[40, 0, 0]]
    assert after(("formulas", "10 *", "20 *")) == [[70, 1, 0]]
    assert after(("sizes", "OFFSET = 1", "OFFSET = 2")) == [[71, 1, 0]]


@pytest.mark.parametrize("mode", ["2", "2 --full"])
def test_autoreload_brings_an_edit_into_the_kernels(printed, mode):
    edits = [
        ("formulas", "10 *", "20 *"),
        ("callees", "POWER = 2", "POWER = 3"),
        ("callees", "scaled(x) +", "scaled(x) -"),
        ("sizes", "OFFSET = 1", "OFFSET = 2"),
        ("sizes", "SIGN = 1", "SIGN = -1"),
    ]
    cells = ["%load_ext autoreload", f"%autoreload {mode}", SET_UP, "import kernels; old = run()"]
    for one in edits:
        cells += [f"edit{one}", "new = run()"]
    cells.append("with pytest.raises(TypeError, match='edited'): kernels.unrelated(old, 3)")
    program = f"""
from IPython import InteractiveShell
shell = InteractiveShell.instance()
for cell in {cells!r}:
    shell.run_cell(cell, store_history=True).raise_error()
"""
    assert [values[:-2] for values in printed(program)] == [[40], [70], [88], [34], [35], [-31]]
    assert printed(SET_UP + "run()") == [[-31, 0, 0]]


def test_an_edit_of_the_library_changes_only_the_digests_that_depend_on_it(tmp_path):
    library = shutil.copytree(
        ROOT / "sapalm_lib", tmp_path / "sapalm_lib", ignore=shutil.ignore_patterns("__pycache__")
    )
    program = """
import gc, sapalm_lib as sp
from sapalm_lib.utils import edits, jit
loops = [reg._loops for reg in (sp.prox.L1(1), sp.prox.L0(1))]
for thing in gc.get_objects():
    if type(thing) is jit.Compiled:
        print(thing.__module__ + "." + thing.__qualname__, edits.digest(thing))
"""

    def edit(name, old, new):
        assert old in (library / name).read_text()
        (library / name).write_text((library / name).read_text().replace(old, new))

    before = set(python(tmp_path, "-c", program).stdout.splitlines())
    for name in "files/binary.py", "utils/checks.py", "utils/parallel.py", "solver/state.py":
        edit(name, "\nimport numpy as", "\nUNUSED = 0\nimport numpy as")
    shutil.copytree(library / "prox", library / ".ipynb_checkpoints")
    edit("prox/on_entries.py", "math.sqrt(2 * step * lam)", "math.sqrt(200 * step * lam)")
    edit("tuned/divergence/update.py", "_LIFT = 0.03", "_LIFT = 0.04")
    after = set(python(tmp_path, "-c", program).stdout.splitlines())
    assert len(before) == len(after) > 200
    changed = {line.split()[0].removeprefix("sapalm_lib.") for line in after - before}
    of_divergence = {name for name in changed if name.startswith("tuned.divergence.")}
    assert "tuned.divergence.tile_loop.work" in of_divergence
    assert changed - of_divergence == {"prox.separable.apply__l0_prox_1"}
