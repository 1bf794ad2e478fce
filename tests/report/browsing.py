"""A real browser, which reports all that a page does wrong."""

import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def chromium():
    """Gives a function that opens an address, and returns the page with a list of its errors and other requests."""
    api = pytest.importorskip("playwright.sync_api")
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)

        def opened(address):
            troubles = []
            page = browser.new_context(
                offline=address.startswith("file:"), viewport={"width": 1366, "height": 768}
            ).new_page()
            for event in ("console", "pageerror", "dialog"):
                page.on(event, troubles.append)
            allowed = address, f"blob:{address}"
            page.on("request", lambda request: request.url.startswith(allowed) or troubles.append(request.url))
            page.goto(address)
            return page, troubles

        yield opened
        browser.close()
