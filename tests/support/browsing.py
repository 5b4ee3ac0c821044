"""A real dashboard process, and headless Chromium to look at it."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
# In a page: the newest Bokeh model of that name, since replaced ones linger.
NAMED = """
window.named = (name) => [...(window.Bokeh?.documents?.[0]?.all_models ?? [])]
  .findLast((model) => model.name == name)
"""


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        yield browser
        browser.close()


def new_page(browser):
    page = browser.new_page(viewport={"width": 1440, "height": 1000})
    page.add_init_script(NAMED)
    return page


@contextmanager
def dashboard(archive, *words):
    """The process, with its `url`. Once it has ended, `complaints` is the rest of its stderr."""
    command = [sys.executable, "-m", "doaflow.cli.main", "dashboard", str(archive), "--port", "0"]
    with subprocess.Popen([*command, *words], stderr=subprocess.PIPE, text=True) as process:
        try:
            line = process.stderr.readline()
            address = re.search(r"http://\S+", line)
            assert address, line
            process.url = address[0]
            yield process
        finally:
            process.terminate()
            process.complaints = process.stderr.read().replace("doaflow: stopped\n", "")
