import os
import signal
from pathlib import Path

from hypothesis import settings

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=60, database=None)
settings.load_profile("quick")

# A process that a shell started in the background would ignore the tests' Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Processes that compile at the same moment can mix up the files of one numba cache.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".numba_cache" / worker)


def pytest_collection_modifyitems(items):
    """The notebooks take longest, so one process starts on them at once."""
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")
