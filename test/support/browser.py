"""Headless Chromium with a report open, and no network."""

import json
import os
import re
import shutil
import tempfile
from contextlib import contextmanager

import pytest

FLAGS = (
    "--headless",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # A machine without a graphics card draws in software.
    "--enable-unsafe-swiftshader",
)


def chapters_in(path):
    """The data that a page draws, read without a browser."""
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text(), re.S)[1])


@contextmanager
def browser(width=1400, height=1100):
    webdriver = pytest.importorskip("selenium.webdriver", reason="needs the test extra")
    program = shutil.which("chromium")
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with tempfile.TemporaryDirectory() as profile:
        for flag in (*FLAGS, f"--window-size={width},{height}", f"--user-data-dir={profile}"):
            options.add_argument(flag)
        if os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
            chromium.set_network_conditions(offline=True, latency=0, throughput=0)
            yield chromium


def drawn(chromium):
    """Wait until the page has drawn what was asked of it."""
    chromium.execute_async_script(
        "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"
    )


def errors(chromium):
    return [line["message"] for line in chromium.get_log("browser") if line["level"] == "SEVERE"]
