"""What differs on macOS and Windows. Those systems are mocked: none of this has run on them."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
from harness import ranks

import sapalm_lib as sp
from sapalm_lib.cluster import launch


@pytest.mark.parametrize(("system", "maxrss"), [("linux", 3), ("darwin", 3072), ("win32", None)])
def test_peak_memory_is_in_bytes(system, maxrss, monkeypatch):
    resource = mock.Mock(**{"getrusage.return_value.ru_maxrss": maxrss}) if maxrss else None
    monkeypatch.setitem(sys.modules, "resource", resource)
    monkeypatch.setattr(ranks, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=3072))
    assert ranks._peak_bytes() == 3072


@pytest.mark.parametrize("name", ["lo0", "Loopback Pseudo-Interface 1"])
def test_the_loopback_is_found_by_its_address(name, monkeypatch):
    addresses = {"en0": "192.0.2.1", name: "127.0.0.1"}
    interfaces = {key: [SimpleNamespace(address=value)] for key, value in addresses.items()}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: interfaces)
    monkeypatch.delenv("FI_TCP_IFACE", raising=False)
    with ranks.over_loopback():
        assert os.environ["FI_TCP_IFACE"] == name


def test_on_windows_ctrl_c_misses_the_launcher_and_does_not_kill_rank_0(monkeypatch):
    system = mock.Mock(**{"read.side_effect": [b"\n", b""]})
    monkeypatch.setattr(launch, "os", system)
    monkeypatch.setattr(launch, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    heard = []
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        launch._follow_caller()
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard == [True]
    assert not system.kill.called
    assert launch._away_from_ctrl_c() == {"creationflags": 512}


def test_a_second_ctrl_c_ends_ranks_that_their_launcher_leaves_behind(monkeypatch):
    """On Windows, a launcher is ended without a chance to end them."""
    sleeper = [sys.executable, "-c", "import time; time.sleep(300)"]
    program = f"import subprocess as s; r = s.Popen({sleeper}); print(r.pid, flush=True); r.wait()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    launcher = subprocess.Popen([sys.executable, "-c", program], bufsize=0, **pipes)
    rank = psutil.Process(int(launcher.stdout.readline()))
    monkeypatch.setattr(launch, "time", mock.Mock(**{"sleep.side_effect": KeyboardInterrupt}))
    with pytest.raises(KeyboardInterrupt):
        launch._wait(launcher, lambda: False)
    assert not psutil.wait_procs([rank], 60)[1]


@pytest.mark.parametrize("signs_of_life", ["", "open(sys.argv[-2] + '/pulse', 'w').write('1');"])
def test_a_launcher_that_has_lost_a_host_is_ended(signs_of_life, monkeypatch):
    monkeypatch.setattr(launch, "_START", 0.5)
    monkeypatch.setattr(launch, "_GRACE", 0.2)
    stuck = [sys.executable, "-c", f"import sys, time; {signs_of_life} time.sleep(500)"]
    with pytest.raises(RuntimeError, match=r"no sign of life.*raise timeout"):
        sp.cluster.solve("A.npy", 1, ranks=2, launcher=stuck, timeout=0.1)
