"""A report in Chromium."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def opened_page(path):
    """With every chart drawn. It fails if the page logs an error, opens a dialog or asks for anything."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=program), []
        page = browser.new_context(offline=True, viewport={"width": 1100, "height": 9000}).new_page()
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda entry: entry.type == "error" and trouble.append(entry.text))
        page.on("request", lambda request: request.url != path.as_uri() and trouble.append(request.url))
        page.goto(path.as_uri())
        for chart in page.locator(".chart").all():
            chart.locator(".main-svg").first.wait_for()
        yield page
        browser.close()
    assert trouble == []
