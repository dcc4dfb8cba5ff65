"""The report in a real browser, driven over Chromium's debugging pipe."""

import json
import os
import select
import shutil
import subprocess

import pytest

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe"),
]
MEASURE = """({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  width: innerWidth,
  scales: [...document.images].map(image => image.width / image.naturalWidth),
  text: document.body.innerText,
  injected: document.querySelectorAll("script, b, i").length,
})"""


class Browser:
    def __init__(self, program, profile):
        root = ["--no-sandbox"] if os.geteuid() == 0 else []
        # Chromium reads commands on descriptor 3 and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, program, *FLAGS, *root, f"--user-data-dir={profile}", "about:blank"]
        self.process = subprocess.Popen(command, stdin=-1, stdout=-1, bufsize=0)
        self.unread, self.events, self.calls, self.session = b"", [], 0, {}

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has stopped"
            self.unread += chunk
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.calls += 1
        message = {"id": self.calls, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self.receive()).get("id") != self.calls:
            pass
        return answer["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def open(self, path, width):
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in "Page", "Network", "Log", "Runtime":
            self.call(f"{domain}.enable")
        screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 600}
        self.call("Emulation.setDeviceMetricsOverride", **screen)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        found = self.call("Runtime.evaluate", expression=MEASURE, returnByValue=True)
        return found["result"]["value"]

    def requests(self):
        addresses = [each["request"]["url"] for each in self.seen("Network.requestWillBeSent")]
        return [address for address in addresses if not address.startswith("data:")]

    def console(self):
        return self.seen("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")

    def close(self):
        self.process.terminate()
        self.process.communicate()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if program is None or os.name != "posix":
        pytest.skip("the browser test needs chromium on PATH, on a POSIX system")
    started = Browser(program, tmp_path_factory.mktemp("profile"))
    yield started
    started.close()


@pytest.mark.parametrize("width", [360, 1280])
def test_the_report_opens_offline_without_errors_and_fits(browser, awkward_report, width):
    page = browser.open(awkward_report, width)
    assert browser.requests() == [awkward_report.as_uri()]
    assert browser.console() == []
    assert (page["width"], page["overflow"], page["injected"]) == (width, 0, 0)
    assert "<script>alert(1)</script>" in page["text"]
    # Every figure is decoded, and shown near the size that its type was set for.
    assert len(page["scales"]) >= 5
    assert all(0.8 < scale < 1.3 for scale in page["scales"])


def test_the_browser_notices_a_missing_resource(browser, tmp_path):
    (path := tmp_path / "broken.html").write_text('<!DOCTYPE html><img src="absent.png">')
    browser.open(path, 800)
    assert browser.requests() == [path.as_uri(), (tmp_path / "absent.png").as_uri()]
    assert browser.console()
