"""The explorer in a real JupyterLab. `make test-browser` runs this; `make test` does not."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect, sync_playwright
from reference import ROOT

SHOTS = ROOT / "runs" / "browser"
SETTINGS = {
    "notebook-extension/tracker": {"windowingMode": "none"},
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
}


@pytest.fixture
def url(tmp_path):
    """A server on this machine, with a copy of the notebook whose last fit would never end."""
    notebook = json.loads((ROOT / "notebooks" / "22_explorer.ipynb").read_bytes())
    for cell in notebook["cells"]:
        cell |= {"outputs": [], "execution_count": None} if "outputs" in cell else {}
        if "parameters" in cell["metadata"].get("tags", []):
            cell["source"].append(f"\nepochs, output = 10**9, {str(tmp_path)!r}")
    (tmp_path / "explorer.ipynb").write_text(json.dumps(notebook))
    for name, values in SETTINGS.items():
        path = tmp_path / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(values))
    folders = {
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
    }
    environment = os.environ | {name: str(tmp_path / folder) for name, folder in folders.items()}
    environment["JUPYTER_TOKEN"] = token = secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += ["--LabApp.extension_manager=readonly"]  # which asks nothing of the network
    server = subprocess.Popen(command, cwd=tmp_path, env=environment)
    try:
        while not (found := [f for f in tmp_path.glob("runtime/jpserver-*.json") if f.read_text()]):
            assert server.poll() is None
            time.sleep(0.2)
        yield f"{json.loads(found[0].read_text())['url']}lab/tree/explorer.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait()


@pytest.fixture
def page(url):
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    assert path, "Install Chromium, or name its program in the variable CHROMIUM."
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page()
        page.set_viewport_size({"width": 1400, "height": 900})
        page.goto(url)
        yield page


def shoot(page, element, name):
    element.evaluate("node => node.scrollIntoView({block: 'center'})")
    page.screenshot(path=SHOTS / f"{name}.png")


def seconds_to_change(picture, action):
    before, began = picture.get_attribute("src"), time.perf_counter()
    action()
    while picture.get_attribute("src") == before:
        assert time.perf_counter() < began + 60
        time.sleep(0.02)
    return time.perf_counter() - began


def test_a_long_fit_can_be_watched_and_stopped_and_sliders_refit(page):
    expect(page.get_by_text(re.compile(r"Python 3.*\| Idle"))).to_be_visible(timeout=60_000)
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.locator(".lm-Menu [data-command='runmenu:run-all']").click()

    last = page.locator(".jp-CodeCell").last
    live = last.locator(".jp-OutputArea img")
    expect(live).to_be_attached(timeout=240_000)
    for _ in range(3):
        seconds_to_change(live, lambda: None)
    shoot(page, live, "running")
    began = time.perf_counter()
    page.locator("[data-command='notebook:interrupt-kernel']").first.click()
    expect(last.get_by_text("Result: interrupted")).to_be_attached(timeout=30_000)
    print(f"\nThe stop button took {time.perf_counter() - began:.2f} s.")
    expect(live).to_have_count(1)
    shoot(page, live, "stopped")

    picture = page.locator("img.widget-image")
    for name in "rank", "lam", "threads", "noise", "delay":
        handle = page.locator(".widget-slider", has_text=name).locator(".noUi-handle")
        handle.evaluate("node => node.scrollIntoView({block: 'center'})")
        box = handle.bounding_box()
        page.mouse.move(x := box["x"] + 5, y := box["y"] + 5)
        page.mouse.down()
        page.mouse.move(x + 18, y, steps=4)
        print(f"Moving {name} took {seconds_to_change(picture, page.mouse.up):.2f} s.")
        shoot(page, picture, name)
    choose = page.locator(".widget-dropdown select").select_option
    print(f"Choosing Firm took {seconds_to_change(picture, lambda: choose('Firm')):.2f} s.")
    shoot(page, picture, "penalty")
    expect(page.locator(".widget-html-content")).to_have_text("")
    expect(page.locator(".jp-OutputArea").get_by_text("Traceback")).to_have_count(0)
