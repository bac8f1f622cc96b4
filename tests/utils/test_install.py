"""The wheel, away from the checkout, and the disk cache."""

import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest
from reference import ROOT

PROGRAM = """
import json, sys
for name in "jupyterlab", "IPython", "ipywidgets", "papermill", "matplotlib", "seaborn", "sklearn":
    sys.modules[name] = None  # importing them fails
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    import sapalm_lib as sp
    answer = {expression}
print(json.dumps([answer, len(compiles.buffer), sp.__file__]))
"""
FIT = "list(sp.solve(sp.problems.firm_pca(40), max_epochs=9, tol=0, seed=0).history['objective'])"
HARD = "sp.prox.Firm(1, 1).prox([1.5], 2).tolist()"  # through a formula that calls another


@pytest.fixture
def site(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"


def evaluate(site, expression):
    """In a new process: the expression's value, and whether anything was compiled."""
    home = str(site.parent / "home")
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": home, "XDG_CACHE_HOME": home}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", PROGRAM.format(expression=expression)]
    done = subprocess.run(command, cwd=site.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    answer, compiles, file = json.loads(done.stdout)
    assert file.startswith(str(site))
    assert done.stderr.count("is compiling") == (compiles > 0)
    return answer, compiles > 0


def test_the_wheel_has_the_library_and_none_of_the_benchmarks(site):
    library = {path.relative_to(ROOT) for path in ROOT.glob("sapalm_lib/**/*.py")}
    assert {path.relative_to(site) for path in site.rglob("*.py")} == library
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    peers = [re.match(r"\w+", peer)[0] for peer in project["optional-dependencies"]["bench"]]
    imports_a_peer = re.compile(rf"^ *(import|from) ({'|'.join(peers)})\b", re.M)
    assert any(imports_a_peer.search(path.read_text()) for path in ROOT.glob("notebooks/*/*.py"))
    assert not [path for path in site.rglob("*.py") if imports_a_peer.search(path.read_text())]


def make_read_only(site):
    """Permissions do not bind root, but nobody can make a folder where a file is."""
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()


def test_a_read_only_wheel_solves_and_a_second_process_compiles_nothing(site):
    make_read_only(site)
    history, compiled = evaluate(site, FIT)
    assert compiled
    assert history[-1] < history[0]
    assert evaluate(site, FIT) == (history, False)


def test_it_runs_with_nowhere_to_cache(site):
    make_read_only(site)
    (site.parent / "home").touch()
    assert evaluate(site, HARD) == ([1.5], True)


def test_an_edited_prox_never_runs_stale(site):
    file = site / "sapalm_lib" / "prox" / "on_entries.py"
    old, new = "math.sqrt(2 * step * lam)", "math.sqrt(200 * step * lam)"
    assert evaluate(site, HARD) == ([1.5], True)
    assert evaluate(site, HARD) == ([1.5], False)
    edit = f"open({str(file)!r}, 'w').write({file.read_text().replace(old, new)!r})"
    reload = "[__import__('importlib').reload(m).__name__ for m in (sp.prox.on_entries, sp.prox)]"
    (_, before, _, after), _ = evaluate(site, f"[{edit}, {HARD}, {reload}, {HARD}]")
    assert (before, after) == ([1.5], [0])
    assert evaluate(site, HARD)[0] == [0]
