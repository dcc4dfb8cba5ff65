"""The reports in a real browser, driven over Chromium's debugging pipe.

`.ci/run` sets BROWSER_LOG where it has a browser, and fails unless each page is listed there.
"""

import json
import os
import select
import shutil
import subprocess
from pathlib import Path

import pytest

import panelweave as pw

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe"),
]
MEASURE = """({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  width: innerWidth,
  scales: [...document.images].map(image => image.width / image.naturalWidth),
  cut_off: [...document.images].filter(i => i.getBoundingClientRect().right > innerWidth).length,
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
        reason = "the browser test needs chromium on PATH, on a POSIX system"
        (pytest.fail if "BROWSER_LOG" in os.environ else pytest.skip)(reason)
    started = Browser(program, tmp_path_factory.mktemp("profile"))
    yield started
    started.close()


@pytest.fixture(scope="module")
def reports(awkward_report, tmp_path_factory):
    """Each kind of report, with words that it must show and its least number of figures."""
    folder, history = tmp_path_factory.mktemp("reports"), pw.demo_data().query("week <= 28")
    history.to_csv(folder / "history.csv", index=False)
    data = {"unit": "store", "time": "week", "outcome": "sales"}
    design = {"name": "real_placebo", "data": {**data, "path": str(folder / "history.csv")}}
    study = pw.study({"replications": 4, "designs": [design], "methods": ["did", "sdid"]})
    plan = pw.plan({"data": data, "size": 3, "duration": 4, "top": 2, "windows": 4}, history)
    return {
        "fit": (awkward_report, ["<script>alert(1)</script>", "Can I trust this?"], 5),
        "study": (study.report(folder / "study.html"), ["real_placebo", "sdid"], 1),
        "plan": (plan.report(folder / "plan.html"), ["Store"], 2),
    }


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize("kind", ["fit", "study", "plan"])
def test_a_report_opens_offline_without_errors_and_fits(browser, reports, kind, width):
    path, words, figures = reports[kind]
    page = browser.open(path, width)
    assert browser.requests() == [path.as_uri()]
    assert browser.console() == []
    assert (page["width"], page["overflow"], page["injected"]) == (width, 0, 0)
    assert all(word in page["text"] for word in words)
    # Every figure is decoded, and shown near the size that its type was set for.
    assert len(page["scales"]) >= figures
    assert all(0.8 < scale < 1.3 for scale in page["scales"])
    assert page["cut_off"] == 0
    if "BROWSER_LOG" in os.environ:
        with Path(os.environ["BROWSER_LOG"]).open("a") as log:
            log.write(f"{kind}-{width}\n")


def test_the_browser_notices_a_missing_resource(browser, tmp_path):
    (path := tmp_path / "broken.html").write_text('<!DOCTYPE html><img src="absent.png">')
    browser.open(path, 800)
    assert browser.requests() == [path.as_uri(), (tmp_path / "absent.png").as_uri()]
    assert browser.console()
