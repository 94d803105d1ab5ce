"""The report in a real browser, served from this machine so that its requests can be seen."""

import os
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.report.studies import FIT, TASKS, study, write

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


class Visit(NamedTuple):
    errors: list
    requests: list
    image_widths: list
    scrolls_sideways: bool


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None and not os.environ.get("TARP_REQUIRE_BROWSER"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def visit(browser, name):
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=Path.cwd()))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    home = f"http://127.0.0.1:{server.server_port}/"
    errors = []
    requests = []
    page = browser.new_page(viewport={"width": 420, "height": 800})  # a phone's
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url.removeprefix(home)))
    try:
        page.goto(home + name, wait_until="networkidle")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        scrolls = page.evaluate("document.documentElement.scrollWidth > innerWidth")
    finally:
        page.close()
        server.shutdown()
        server.server_close()
    return Visit(errors, [url for url in requests if not url.startswith("data:")], widths, scrolls)


@pytest.mark.parametrize("task", ["three classes", "survival", "traits"])
def test_the_page_loads_with_no_error_and_asks_for_nothing_else(shell, browser, task):
    features, sheet = study()
    write(features.rename(columns={"g3": "<img src=x.csv>" + "long" * 40}), sheet)
    shell.run(f"{FIT} {TASKS[task]}")
    seen = visit(browser, "r.html")
    assert (seen.errors, seen.requests, seen.scrolls_sideways) == ([], ["r.html"], False)
    assert seen.image_widths
    assert all(seen.image_widths)


def test_a_faulty_page_would_be_noticed(shell, browser):
    Path("bad.html").write_text('<img src="absent.png"><script>nonsense()</script>')
    seen = visit(browser, "bad.html")
    assert "absent.png" in seen.requests
    assert any("nonsense" in error for error in seen.errors)
    assert seen.image_widths == [0]
