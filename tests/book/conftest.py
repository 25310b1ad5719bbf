import os
import shutil
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
import yaml

from tools import ROOT


def unavailable(reason):
    (pytest.fail if os.environ.get("BOOK_REQUIRED") else pytest.skip)(reason)


def pytest_generate_tests(metafunc):
    """Run a test for each `page_name` in the table of contents, or each `chapter` with code."""
    toc = yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8"))
    files = [toc["root"], *(entry["file"] for part in toc["parts"] for entry in part["chapters"])]
    pages = {file.removeprefix("book/"): (ROOT / f"{file}.md").read_text("utf-8") for file in files}
    if "page_name" in metafunc.fixturenames:
        metafunc.parametrize("page_name", list(pages))
    if "chapter" in metafunc.fixturenames:
        metafunc.parametrize("chapter", [name for name in pages if "kernelspec:" in pages[name]])


def pytest_itemcollected(item):
    """The tests of the built book take minutes in all."""
    if "site" in item.fixturenames:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def site():
    folder = ROOT / "_build" / "html"
    if not (folder / "handouts.zip").exists():
        unavailable("the book is not built; run `make book` first")
    return folder


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        if self.path == "/favicon.ico":  # Browsers ask for it unprompted.
            self.send_response(204)
            self.end_headers()
        else:
            super().do_GET()


@pytest.fixture(scope="session")
def address(site):
    """Serve the built book on this computer."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=site)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser(site):
    from playwright.sync_api import sync_playwright

    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if not (program := next(found, None)):
        unavailable("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(params=[1280, 360], ids=["desktop", "phone"])
def visit(request, browser, address):
    """Open pages with no network. Any error, or request to the outside, fails the test."""
    page = browser.new_page(viewport={"width": request.param, "height": 720})
    problems = []

    def refuse(route):
        problems.append(f"request to {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith(address), refuse)
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("console", lambda line: line.type == "error" and problems.append(str(line)))

    def visit(path):
        page.goto(address + path)
        page.evaluate("window.MathJax?.startup?.promise")
        return page

    yield visit
    page.close()
    assert not problems
