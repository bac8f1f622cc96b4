import gc
import shutil
import signal

import pytest
from hypothesis import settings
from reference import ROOT

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=60, database=None)
settings.load_profile("quick")

gc.set_threshold(50_000)  # compiling makes very many objects, and little garbage

# A process that a shell started in the background would ignore the tests' Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a {clone}")
    for name in "notebooks", "data", "figures":
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "run_all.py", folder)
    (folder / "sapalm_lib").symlink_to(ROOT / "sapalm_lib")
    return folder


def pytest_collection_modifyitems(items):
    """One process starts on the notebooks, which take longest. The other starts on the kernels
    that they need last, so that each finds in the cache what the other has compiled.
    """
    first = ["test_run_all.py", "test_losses.py", "test_prox.py", "test_missing.py"]
    items.sort(key=lambda item: first.index(item.path.name) if item.path.name in first else 9)
