"""From frame to default interval, beside the previous release and diff-diff.

Each package runs in a process of its own, on one thread. They take turns, so that a drift in the
machine's speed falls on all, and each one's best processor time counts. The previous release uses
the same libraries as this one.
"""

import argparse
import functools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from workloads import DATA, machine

import panelweave as pw
from panelweave.parts.registry import registry

PREVIOUS, PREVIOUS_COMMIT = "0.2.0", "8b408f1"
OURS, PEER = "panelweave", "diff-diff"
PEER_PYTHON = "3.14"
"""diff-diff has no build with its Rust back end for later versions."""

HERE = Path(__file__).resolve().parent
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
ROUNDS, ENOUGH_SECONDS, LIMIT_SECONDS = 7, 1.5, 200


class Worker:
    """A process that stays up between tasks, so that its imports count against nobody."""

    def __init__(self, python, module, path=None):
        self.command, self.process = [python, HERE / "worker.py", module], None
        self.environment = os.environ | ONE_THREAD | ({} if path is None else {"PYTHONPATH": path})

    def __call__(self, frame, function, options, limit):
        """The task's seconds and its answer; None if it passed the limit."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = self.process or subprocess.Popen(self.command, env=self.environment, **pipes)
        print(json.dumps([frame, function, options, limit]), file=self.process.stdin, flush=True)
        if line := self.process.stdout.readline():
            return json.loads(line)
        if self.process.wait() != -signal.SIGPROF:
            sys.exit(f"{self.command} failed on {function}, {options}.")
        self.process = None
        return None


def succeeds(*command):
    return not subprocess.run(command, check=False).returncode


def installed(folder):
    """A worker for each package that can be had here."""
    workers, uv = {OURS: Worker(sys.executable, "panelweave")}, (sys.executable, "-m", "uv", "-q")
    folder.mkdir(parents=True, exist_ok=True)
    archive, target = folder / f"panelweave-{PREVIOUS}.zip", folder / f"panelweave-{PREVIOUS}"
    if succeeds("git", "-C", HERE.parents[1], "archive", "-o", archive, PREVIOUS_COMMIT):
        packages = archive, "lazy_loader"  # The one library that only it needs.
        subprocess.run([*uv, "pip", "install", "--no-deps", "-t", target, *packages], check=True)
        workers[PREVIOUS] = Worker(sys.executable, "panelweave", str(target))
    else:
        print(f"{PREVIOUS} is skipped: git cannot find {PREVIOUS_COMMIT}.")
    home = folder / PEER
    if succeeds(*uv, "venv", "--allow-existing", "-p", PEER_PYTHON, home) and succeeds(
        *uv, "pip", "install", "-p", home, "--only-binary", ":all:", PEER
    ):
        workers[PEER] = Worker(home / "bin/python", "diff_diff", "")
    else:
        print(f"{PEER} is skipped: it could not be installed for Python {PEER_PYTHON}.")
    return workers


def in_turns(runs, enough=ENOUGH_SECONDS):
    """Each task's best run, or None if it was stopped. Slow ones are repeated less often."""
    done = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, earlier in done.items():
            if None not in earlier and sum(run["seconds"] for run in earlier) < enough:
                earlier.append(runs[name]())
    return {
        name: None if None in own else min(own, key=lambda run: run["seconds"])
        for name, own in done.items()
    }


class Bench:
    """The groups of measurements. It notes the workloads on which the estimates disagree."""

    def __init__(self, workers):
        self.workers, self.disagreements = workers, []

    def task(self, package, frame, function="panelweave", limit=LIMIT_SECONDS, **options):
        return functools.partial(self.workers[package], frame, function, options, limit)

    def row(self, frame, options, *, peer=None, over=None, limit=LIMIT_SECONDS):
        """Print our time, and how many times as long the others take.

        `peer` is diff-diff's task. `over` is the frame and options of a fit to divide ours by.
        """
        runs = {OURS: self.task(OURS, frame, **options)}
        if over:
            runs["reference"] = self.task(OURS, over[0], **over[1])
        if PREVIOUS in self.workers:
            runs[PREVIOUS] = self.task(PREVIOUS, frame, limit=limit, **options)
        if peer and PEER in self.workers:
            runs[PEER] = self.task(PEER, frame, **peer)
        best, title = in_turns(runs), f"{frame}; {options or 'sdid'}"
        ours, reference = best.pop(OURS), best.pop("reference", None)
        line = f"{title}: {ours['seconds']:.3f} s"
        if reference:
            line += (
                f", {ours['seconds'] / reference['seconds']:.1f}x {over[1] or 'sdid'} on {over[0]}"
            )
        for package, theirs in best.items():
            if theirs is None:
                line += f"; {package} stopped, over {limit / ours['seconds']:,.0f}x"
                continue
            line += f"; {package} {theirs['seconds'] / ours['seconds']:,.2f}x"
            line += f" (se {theirs['se'] / ours['se']:.5f}x)"
            if abs(theirs["att"] - ours["att"]) > 0.1 * ours["se"]:
                self.disagreements.append(f"{title} with {package}")
        print(line, flush=True)

    def memory(self):
        """It comes first, so that the workers hold nothing from other tasks."""
        frame, few = "50 x 8,760", {"name": "auto", "refits": 50}
        mixes = [{"name": "sdid", "unit_weights": name} for name in ("augmented", "pcr", "ridge")]
        mixes += [{"name": "sdid", "time_weights": name} for name in ("augmented", "pcr")]
        least = None
        for method in ["sdid", *sorted(set(registry.of("method")) - {"sdid"}), *mixes]:
            traits = pw.Method.build(method).traits()
            # Batches are full by 50 refits. A backtest repeats the first fit, at its memory.
            options = {"method": method, "variance": few if least else "auto"}
            if pw.MethodTrait.EFFECTS not in traits:
                options["variance"] = "none"
            if pw.MethodTrait.PREDICTORS in traits:
                spans = ([first, first + 1999] for first in range(0, 8000, 2000))
                options["predictors"] = [{"column": "y", "periods": span} for span in spans]
            ours = self.task(OURS, frame, "peak_memory", **options)()
            least = least or ours["megabytes"]
            line = f"{frame}; {method}: {_peak(ours, least)}, {ours['seconds']:.1f} s"
            if PREVIOUS in self.workers and method in ("sdid", "si", "ascm", mixes[0]):
                theirs = self.task(PREVIOUS, frame, "peak_memory", method=method)()
                line += f"; {PREVIOUS} {_peak(theirs, least)}"
            print(line, flush=True)

    def sdid(self):
        placebo = {"function": "synthetic_did", "variance": "placebo"}
        if DATA.exists():
            self.row("Prop 99", {}, peer=placebo)
            self.row("Prop 99", {"read_warnings": True}, peer=placebo)
        self.row("200 x 60", {}, peer={**placebo, "variance": "bootstrap"})
        self.row("3,000 x 60", {}, peer=placebo)

    def staggered(self):
        ours = {"variance": "clustered", "estimands": ["att", "event"]}
        santanna = {"estimator": "CallawaySantAnna", "base_period": "universal"}
        for donors in "never_treated", "not_yet_treated":
            method = {"name": "callaway_santanna", "reducer": donors}
            peer = {"function": "staggered_did", "control_group": donors, **santanna}
            self.row("counties", {"method": method, **ours}, peer=peer)
        self.row("counties", {"method": method, **ours, "read_warnings": True}, peer=peer)
        peer = {"function": "staggered_did", "estimator": "ImputationDiD"}
        self.row("counties", {"method": "imputation", **ours}, peer=peer)

    def large(self):
        for method in "imputation", "ascm", "bilinear", "gsynth", "mc_nnm":
            self.row("20,000 x 104", {"method": method}, over=("20,000 x 104", {}))

    def cohorts(self):
        """Both sides run few refits here, since the previous release would take a quarter hour."""
        for frame, refits in ("4,000 x 80, 30 cohorts", 30), ("20,000 x 104, 50 cohorts", 9):
            variance = {"name": "bootstrap", "replications": refits}
            self.row(frame, {"method": "bilinear", "variance": variance})

    def options(self):
        plain, focus = ("200 x 60", {}), {"method": "focus", "estimands": ["att"]}
        for frame in "200 x 60, a covariate", "200 x 60, 5% holes", "210 x 730":
            self.row(frame, {"covariates": ["x"]} if "covariate" in frame else {}, over=plain)
        self.row("200 x 60", {"method": "mc_nnm"}, over=plain)
        for frame in "40 x 36", "40 x 36, 30 donors all zero":
            self.row(frame, focus, over=("40 x 36", {}), limit=8)
        gsynth = {"method": "gsynth"}
        for frame in "200 x 60", "3,000 x 60":
            self.row(f"{frame}, 5% holes", gsynth, over=(frame, gsynth), limit=15)
        # `auto` takes placebos for the complete panel, and the bootstrap for the one with holes.
        gsynth["variance"] = "bootstrap"
        self.row("3,000 x 60, 5% holes", gsynth, over=("3,000 x 60", gsynth), limit=15)

    def few_refits(self):
        """Fits whose refits cannot be batched, or mostly fall back on single solves."""
        for frame, method, refits in (
            ("3,000 x 60, 10 cohorts", "sc", 20),
            ("3,000 x 60, 5% holes", "mc_nnm", 20),
        ):
            variance = {"name": "bootstrap", "replications": refits}
            self.row(frame, {"method": method, "variance": variance, "estimands": ["att"]})

    def command_line(self):
        if not DATA.exists():
            print(f"Skipped: there is no data in {DATA}.")
            return
        words = ["-m", "panelweave", "fit", str(DATA / "castle.csv"), "--unit=state", "--time=year"]
        words += ["--outcome=l_homicide", "--treatment=law", "--estimand=event", "--out=out"]
        runs = {
            package: self.task(package, "40 x 36", "python", words=words)
            for package in (OURS, PREVIOUS)
            if package in self.workers
        }
        runs["without --out"] = self.task(OURS, "40 x 36", "python", words=words[:-1])
        imports = "import scipy.optimize, pandas, pydantic, matplotlib.figure, jinja2, click"
        runs["the libraries' imports"] = self.task(OURS, "40 x 36", "python", words=["-c", imports])
        for run in runs.values():
            run()  # This compiles the modules.
        best = in_turns(runs, enough=7)
        ours = best.pop(OURS)["seconds"]
        others = (f"{name} {run['seconds'] / ours:.2f}x" for name, run in best.items())
        print(f"fit castle.csv --out: {ours:.2f} s; {'; '.join(others)}", flush=True)

    def compare(self):
        frame = "3,000 x 60"
        best = in_turns({"one": self.task(OURS, frame), "all": self.task(OURS, frame, "compare")})
        seconds, methods = best["all"]["seconds"], best["all"]["methods"]
        print(
            f"compare, {frame}: {seconds:.0f} s, {seconds / best['one']['seconds']:.0f} SDID fits"
        )
        print(f"  {len(methods)} entries: {', '.join(methods)}", flush=True)


def _peak(run, least):
    megabytes = run["megabytes"]
    return "failed" if megabytes is None else f"{megabytes:,.0f} MB, {megabytes / least:.2f}x"


GROUPS = [
    "memory",
    "sdid",
    "staggered",
    "large",
    "cohorts",
    "options",
    "few_refits",
    "command_line",
    "compare",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to install the other packages")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    given = parser.parse_args()
    bench = Bench(installed(given.folder.resolve()))
    print(machine())
    for group in given.only:
        print(f"\n{group}", flush=True)
        getattr(bench, group)()
    if bench.disagreements:
        sys.exit(f"Estimates differ by over a tenth of a standard error: {bench.disagreements}")


if __name__ == "__main__":
    main()
