"""Record what a release offers and stores: `python record.py FOLDER`, from a checkout of it.

test_release.py holds every later version to that record. Never record a release twice.
"""

import inspect
import json
import os
import pickle
import re
import runpy
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import nbformat
import numpy as np
import papermill
import samples

import sapalm_lib as sp
from sapalm_lib import lab

CHECKOUT = Path(sp.__file__).parents[1]
REFERENCE = runpy.run_path(str(CHECKOUT / "docs" / "make_reference.py"))


def parameters(function):
    """The name, kind and default of each."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in found if p.name != "self"]


def members(name, kind):
    """The methods and properties that the reference gives a class."""
    for member, value in REFERENCE["public_members"](kind).items():
        yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else None


def signatures(module=sp, prefix=""):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from signatures(thing, f"{name}.")
            continue
        made_by_users = callable(thing) and name not in ("Result", "ConvergenceWarning")
        yield prefix + name, parameters(thing) if made_by_users else None
        if inspect.isclass(thing):
            yield from members(prefix + name, thing)


def notebook(path):
    """Its parameters, its imports of the library, and the names that it takes from those."""
    cells = nbformat.read(path, 4).cells
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    imports = re.findall(r"^(?:from|import) sapalm_lib.*", code, re.M)
    imports += re.findall(r"^\w+ = lab\.harness\(.*\)$", code, re.M)
    modules = re.findall(r"(\w+)(?:,|$| = )", "\n".join(imports), re.M)
    used = re.findall(rf"(?<![\w./])(?:{'|'.join(modules)})\.\w+", code)
    defaults = {name: p["default"] for name, p in papermill.inspect_notebook(path).items()}
    return {"parameters": defaults, "imports": imports, "uses": sorted(set(used))}


def run_all(*flags):
    command = [sys.executable, CHECKOUT / "run_all.py", *flags]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def plain(values):
    return [np.asarray(value).tolist() for value in values]


def anonymous(pickled):
    """Bytecode names its files. Text of the same length keeps the pickle valid."""
    for folder in sys.prefix, sys.base_prefix, CHECKOUT, Path(__file__).parent:
        pickled = pickled.replace(os.fsencode(folder), b"_" * len(os.fsencode(folder)))
    return pickled


def record_stored(archive, scratch):
    expected = {"python": sys.version_info[:2], "pickles": {}, "iterates": {}, "results": {}}
    for name, thing in (samples.objects() | samples.objects_with_code()).items():
        pickled = anonymous(pickle.dumps(thing))
        archive.writestr(f"pickles/{name}", pickled)
        expected["pickles"][name] = plain(samples.behaviour(pickle.loads(pickled)))
    for name in samples.FITS:
        samples.fit(*name.split(), 4, checkpoint=scratch)
        archive.write(scratch, f"checkpoints/{name}")
        scratch.unlink()
        expected["iterates"][name] = samples.iterate(samples.fit(*name.split(), 10)).tolist()
    for problem in samples.PROBLEMS:
        samples.fit(problem, "accelerated", 10).save(scratch)
        archive.write(scratch, f"results/{problem}")
        expected["results"][problem] = plain(samples.behaviour(sp.load(scratch)))
        scratch.unlink()
    archive.writestr("expected.json", json.dumps(expected))


def record(folder):
    folder.mkdir()
    interface = {
        "signatures": dict(signatures()) | dict(signatures(lab, "lab.")),
        "flags": sorted(set(re.findall(r"--\w+", run_all("--help")))),
        "jobs": [line.split()[0] for line in run_all("--list", "--full").splitlines()],
        "notebooks": {p.name: notebook(p) for p in sorted(CHECKOUT.glob("notebooks/*.ipynb"))},
    }
    (folder / "interface.json").write_text(json.dumps(interface) + "\n")
    with zipfile.ZipFile(folder / "stored.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        record_stored(archive, folder / "scratch")
        for name in "00_algorithm.ipynb", "21_your_data.ipynb":
            copy = nbformat.read(CHECKOUT / "notebooks" / name, 4)
            for cell in copy.cells:
                if cell.cell_type == "code":
                    cell.outputs = []
            archive.writestr(name[3:], nbformat.writes(copy))
        archive.write(CHECKOUT / "notebooks" / "sweep.yaml", "sweep.yaml")
        runs = next(CHECKOUT.glob("data/results/literal_d=10_*threads=1.csv"))
        archive.write(runs, f"data/results/{runs.name}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
