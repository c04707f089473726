"""Real Chromium with web/tests/stage.js loaded, for the tests and the benchmarks."""

import base64
import io
import json
import os
import shutil
import subprocess
import threading
import uuid
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

WEB = Path(__file__).resolve().parents[2] / "web"
# In milliseconds. It only ends a page that hangs: a busy machine must never reach it.
PATIENCE = 900_000
DRIVERS = {
    "swiftshader": ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"],
    "mesa": ["--use-angle=gles-egl", "--ignore-gpu-blocklist", "--enable-gpu"],
}
IMPORTS = {
    "three": "/web/node_modules/three/build/three.module.js",
    "three/addons/": "/web/node_modules/three/examples/jsm/",
}
PAGE = (
    f'<script type="importmap">{json.dumps({"imports": IMPORTS})}</script>'
    '<link rel="icon" href="data:,">'
    '<script type="module" src="/web/tests/stage.js"></script>'
)


def validation_errors(*paths):
    done = subprocess.run(
        ["node", WEB / "tests" / "validate.js", *paths], capture_output=True, check=True
    )
    return {path: errors for path, errors in json.loads(done.stdout).items() if errors}


def psnr(wanted, got):
    """On the pixels that the first picture covers."""
    covered = wanted[..., 3] > 0.5
    return float(-10 * np.log10(((wanted - got)[covered, :3] ** 2).mean() + 1e-12))


def reduced(picture, factor):
    """Averaged in linear light."""
    size = len(picture) // factor
    powers = np.array([2.2, 2.2, 2.2, 1])
    return (picture**powers).reshape(size, factor, size, factor, 4).mean((1, 3)) ** (1 / powers)


def launched(chromium, driver):
    program = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    assert program, "The web tests need Chromium. Install it, or name it in CHROMIUM."
    return chromium.launch(
        executable_path=program,
        args=[*DRIVERS[driver], "--disable-background-networking"],
        env=os.environ | {"EGL_PLATFORM": "surfaceless"},
        timeout=PATIENCE,
    )


class Stage:
    def __init__(self, browser, address, folders):
        self.browser, self._folders, self.messages = browser, folders, []
        self.page = browser.new_page()
        self.page.on("console", lambda message: self.messages.append(message.text))
        self.page.set_default_timeout(PATIENCE)
        self.page.goto(address)
        self.page.wait_for_function("window.stage")

    @contextmanager
    def restricted(self, policy):
        """Another stage, on a page with this content security policy."""
        self._folders["policy"] = policy
        other = Stage(self.browser, self.page.url, self._folders)
        del self._folders["policy"]
        yield other
        other.page.close()

    @contextmanager
    def on_driver(self, driver, query=""):
        """Another stage, in a browser that draws with another of the DRIVERS."""
        browser = launched(self.browser.browser_type, driver)
        try:
            yield Stage(browser, self.page.url + query, self._folders)
        finally:
            browser.close()

    @contextmanager
    def site(self, folder):
        """Serve a folder at the server's root, as a built project expects."""
        self._folders[""] = folder
        yield
        del self._folders[""]

    def visit(self, path, server=None):
        """The picture of another page, which must report itself shown and log no problem."""
        server = server or self.page.url
        page = self.browser.new_page(viewport={"width": 240, "height": 200})
        page.set_default_timeout(PATIENCE)
        problems = []
        page.on("pageerror", problems.append)
        page.on("console", lambda said: "fallback" in said.text and problems.append(said.text))
        page.route(
            lambda url: url.startswith("http") and not url.startswith(server),
            lambda route: (problems.append(route.request.url), route.abort()),
        )
        try:
            page.goto(server + path)
            page.wait_for_function("document.body.dataset.state")
            return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
        finally:
            page.close()
            assert not problems, problems

    def url(self, path):
        name = uuid.uuid4().hex
        self._folders[name] = Path(path).parent
        return f"/{name}/{Path(path).name}"

    def call(self, name, *arguments):
        return self.page.evaluate(
            "([name, given]) => stage[name](...given)", [name, list(arguments)]
        )

    def load(self, path, **options):
        return self.call("load", self.url(path), options)

    def expand(self, path, target, **options):
        """Write a converted GLB's expansion. Returns its milliseconds and its bytes."""
        outcome = self.call("expand", self.url(path), options)
        with self.page.expect_download() as download:
            self.call("save", outcome["url"])
        download.value.save_as(target)
        return outcome

    def from_eye(self, eye, direction, yfov, size, **light):
        data = self.call("fromEye", eye, direction, yfov, size, light).partition(",")[2]
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGBA")) / 255

    def picture(self, size):
        return (
            np.frombuffer(base64.b64decode(self.call("picture", size)), np.uint8).reshape(
                size, size, 4
            )[::-1]
            / 255
        )


@contextmanager
def stage(driver="swiftshader"):
    folders = {"web": WEB, "examples": WEB.parent / "examples"}

    class Handler(SimpleHTTPRequestHandler):
        def translate_path(self, path):
            path = path.partition("?")[0][1:]
            folder, _, rest = path.partition("/")
            return str(folders[folder] / rest if folder in folders else folders.get("", WEB) / path)

        def do_GET(self):
            if self.path.partition("?")[0] != "/":
                return super().do_GET()
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            if "policy" in folders:
                self.send_header("Content-Security-Policy", folders["policy"])
            self.end_headers()
            self.wfile.write(PAGE.encode())

        def log_message(self, *_):
            return

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser = launched(playwright.chromium, driver)
        try:
            yield Stage(browser, f"http://127.0.0.1:{server.server_port}/", folders)
        finally:
            browser.close()
            server.shutdown()
