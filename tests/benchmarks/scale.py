"""Memory on large panels, cost over bare decompositions, and start-up. Name some to run."""

import compileall
import subprocess
import sys
import tracemalloc

import numpy as np
from worker import ROLES, clock
from workloads import PROP99, frame_of, generated, machine

import panelweave as pw
from panelweave.parts.registry import registry


def seconds(task, repeats=3):
    times = []
    for _ in range(repeats):
        started = clock()
        task()
        times.append(clock() - started)
    return min(times)


def report(title, task, size):
    """Peak memory is what NumPy and Python allocate during the task, beyond its input."""
    tracemalloc.start()
    result = task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not any("short of" in warning for warning in result.warnings)
    print(f"  {title}: {peak / 1e6:,.0f} MB, {peak / size:.1f}x the data, {seconds(task, 1):.2f} s")


def arms_panel(units, periods=100, before=80, arms=5):
    y, _ = generated(units, 0, before, periods - before)
    return pw.Panel.of(y, (np.arange(units) % arms)[:, None] * (np.arange(periods) >= before))


def tensor_panel(units, dates, periods=200, layers=10):
    rng = np.random.default_rng(0)
    cores = rng.normal(size=(layers, 5, 5))
    y = rng.normal(size=(units, 5)) @ cores @ rng.normal(size=(5, periods))
    starts = np.append(np.linspace(0.4, 0.95, dates) * periods, [periods] * max(dates // 4, 3))
    d = np.arange(periods) >= np.resize(starts.astype(int), units)[:, None]
    return pw.Panel.of(y + rng.normal(size=y.shape), d)


def memory():
    y, d = generated(100_000, 10, 100, 4)
    for method, offset in (("sdid", 0), ("sc", 0), ("sc", 100)):
        panel = pw.Panel.of(y + offset * d[:, -1:], d)
        title = (
            f"{method}, 100,000 donors x 100 periods, {'outside' if offset else 'inside'} the hull"
        )
        report(title, lambda p=panel, m=method: pw.fit(p, method=m, variance="none"), y.nbytes)
    panel = arms_panel(20_000)
    report("si, 20,000 x 100, 5 arms", lambda: pw.fit(panel, method="si"), panel.y.nbytes)
    panel = tensor_panel(2000, 20)
    for reducer in ("anchored", "reduced_anchors"):
        method = {"name": "bilinear", "reducer": reducer}
        title = f"bilinear, 2,000 x 200 x 10, 20 dates, {reducer}"
        report(
            title, lambda m=method: pw.fit(panel, method=m, variance="none"), panel.outcomes.nbytes
        )
    y, d = generated(990_000, 10_000, 48, 12)
    frame = frame_of(y, d)
    title = "sdid with jackknife, 1,000,000 x 60, from a frame"
    report(title, lambda: pw.fit(frame, **ROLES, variance="jackknife"), y.nbytes)


def decompositions():
    def compare(title, fit, matrices):
        bare = seconds(lambda: [np.linalg.svd(matrix, False) for matrix in matrices])
        print(f"  {title}: {seconds(fit) / bare:.1f}x the bare SVDs ({bare:.2f} s)")

    panel = arms_panel(50_000, 200, 180)
    arms = [panel.y[arm::5, :180].copy() for arm in range(5)]
    compare("si, 50,000 x 200, 5 arms", lambda: pw.fit(panel, method="si", variance="none"), arms)
    compare("the same with intervals", lambda: pw.fit(panel, method="si"), arms)
    panel = tensor_panel(10_000, 1)
    left = np.hstack(panel.outcomes[:, :, :80])
    upper = np.vstack(panel.outcomes[:, panel.pattern.controls])
    title = "bilinear, 10,000 x 200 x 10, one block"
    compare(title, lambda: pw.fit(panel, method="bilinear", variance="none"), [left, upper])


def startup():
    if not PROP99.exists():
        print("  skipped: Prop 99 is not in ../shared/data")
        return
    # pip compiles what it installs, as it did the libraries; an editable install may lack that.
    for package in {entry.part.__module__.partition(".")[0] for entry in registry.entries()}:
        compileall.compile_dir(sys.modules[package].__path__[0], quiet=1)
    roles = ["--unit=State", "--time=Year", "--outcome=PacksPerCapita", "--treatment=treated"]
    commands = {
        "baseline": ["-c", "import numpy, scipy.optimize, pandas, pydantic"],
        "import panelweave": ["-c", "import panelweave"],
        "--help": ["-m", "panelweave", "--help"],
        "a Prop 99 fit from the command line": ["-m", "panelweave", "fit", PROP99, *roles],
    }
    times = {
        title: seconds(
            lambda w=words: subprocess.run([sys.executable, *w], capture_output=True, check=True), 7
        )
        for title, words in commands.items()
    }
    baseline = times.pop("baseline")
    for title, taken in times.items():
        print(f"  {title}: {taken / baseline:.2f}x importing the libraries ({baseline:.2f} s)")


if __name__ == "__main__":
    print(machine())
    pw.fit(pw.Panel.of(*generated(20, 2, 8, 2)), variance="none")
    for benchmark in (memory, decompositions, startup):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            print(benchmark.__name__, flush=True)
            benchmark()
