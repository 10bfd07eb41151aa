import os
import shutil

import pytest

from fastse.report import write_report

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    """Skips without Chromium on the PATH, unless FASTSE_REQUIRE_BROWSER=1 makes its absence a failure."""
    absent = pytest.fail if os.environ.get("FASTSE_REQUIRE_BROWSER") == "1" else pytest.skip
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        absent("playwright is not installed")
    if path is None:
        absent("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page(viewport={"width": 1100, "height": 800})


@pytest.fixture
def opened(tab, tmp_path):
    """`opened(result)` gives its report in the browser, which must have no complaint and ask for nothing."""
    events, path = [], tmp_path / "report.html"

    def note(event):
        events.append(getattr(event, "url", None) or str(event))

    def opened(result):
        write_report(result, path)
        events.clear()
        tab.goto(path.as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert tab.locator("script, a, iframe, [src]").count() == 0
        assert "nan" not in tab.locator("main").text_content().lower().split()
        assert events == [path.as_uri()]
        return tab

    for kind in ("console", "pageerror", "request", "dialog"):
        tab.on(kind, note)
    yield opened
    for kind in ("console", "pageerror", "request", "dialog"):
        tab.remove_listener(kind, note)
