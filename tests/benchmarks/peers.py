"""From frame to default interval, beside the previous release, diff-diff and mlsynth.

Each runs in an environment of its own, on one thread. They take turns, so that a drift in the
machine's speed falls on all, and each one's best processor time counts.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import venv
from functools import partial
from pathlib import Path

import pandas as pd
from peer_worker import panelweave
from workloads import PROP99, block, counties, machine, with_covariate, with_holes

PREVIOUS = "4e5f4d2"
"""The commit of the previous release."""

HERE = Path(__file__).resolve().parent
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
ROUNDS, ENOUGH_SECONDS = 9, 6


def fits(diff_diff=None, mlsynth=False, previous=True, **options):
    """Each package's task, as a function of the worker and its options."""
    tasks = {
        "panelweave": ("panelweave", options),
        "previous": previous and ("panelweave", options),
        "diff-diff": diff_diff,
        "mlsynth": mlsynth and ("mlsynth", {}),
    }
    return {package: task for package, task in tasks.items() if task}


def workloads():
    placebo = "synthetic_did", {"variance": "placebo"}
    bootstrap = "synthetic_did", {"variance": "bootstrap"}
    adjusted = "synthetic_did", {"variance": "bootstrap", "covariates": ["x"]}
    plain, staggered, event = block(), counties(), {"estimands": ["att", "event"]}
    yield "plain block", plain, fits(bootstrap, mlsynth=True)
    yield "3,000 x 60", block(2900, 100, 48, 12), fits(placebo)
    yield "covariate, projected", with_covariate(plain), fits(adjusted, covariates=["x"])
    joint = fits(covariates=["x"], method={"adjust": "joint"})
    yield "covariate, joint", with_covariate(plain), joint
    yield "5% holes", with_holes(plain), fits()
    yield (
        "a campaign that ends",
        plain.assign(d=plain.d * (plain.time < 56)),
        fits(previous=False, **event),
    )
    yield "sc", plain, fits(method="sc")
    yield "mc_nnm", plain, fits(method="mc_nnm")
    yield "daily markets", block(200, 10, 700, 30), fits()
    yield "counties", staggered, fits(**event)
    yield "counties, not_yet_treated", staggered, fits(method={"reducer": "not_yet_treated"})
    santanna = {"control_group": "never_treated", "base_period": "universal"}
    for method, theirs in (
        ("callaway_santanna", {"estimator": "CallawaySantAnna", **santanna}),
        ("imputation", {"estimator": "ImputationDiD"}),
    ):
        ours = {"method": method, "variance": "clustered", **event}
        yield (
            f"counties, {method}",
            staggered,
            fits(("staggered_did", theirs), previous=False, **ours),
        )
    if not PROP99.exists():
        print("Prop 99 and the command line are skipped: the data is not in ../shared/data.")
        return
    names = {"State": "unit", "Year": "time", "PacksPerCapita": "y", "treated": "d"}
    yield "Prop 99", pd.read_csv(PROP99, sep=";").rename(columns=names), fits(placebo, mlsynth=True)
    words = ["fit", str(PROP99.with_name("castle.csv")), "--unit=state", "--time=year"]
    words += ["--outcome=l_homicide", "--treatment=law", "--estimand=event"]
    task = "command_line", {"words": words}
    yield "castle, with --out", plain, {"panelweave": task, "previous": task}


def interpreter(folder, package):
    """The Python of a package's environment; None if the previous release is not in the history."""
    home, source = folder / f"peer-{package}", package
    if package == "previous":
        source = folder / f"panelweave-{PREVIOUS}.zip"
        archive = ["git", "-C", HERE.parents[1], "archive", "-o", source.resolve(), PREVIOUS]
        if subprocess.run(archive, check=False).returncode:
            print(f"The previous release is skipped: git cannot find {PREVIOUS}.")
            return None
    if not (home / "bin/python").exists():
        venv.create(home, with_pip=True)
    subprocess.run([home / "bin/python", "-m", "pip", "install", "-qq", source], check=True)
    return home / "bin/python"


class Worker:
    """A process that stays up between tasks, so that its imports count against nobody."""

    def __init__(self, python, package, limit):
        name = "panelweave" if package == "previous" else package
        self.command, self.process = [python, HERE / "peer_worker.py", name, str(limit)], None
        self.environment = os.environ | ONE_THREAD
        if package != "panelweave":
            self.environment.pop("PYTHONPATH", None)

    def __call__(self, path, task):
        """The task's seconds, estimate and standard error; None if it passed the limit."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = self.process or subprocess.Popen(self.command, env=self.environment, **pipes)
        print(json.dumps([str(path), *task]), file=self.process.stdin, flush=True)
        if line := self.process.stdout.readline():
            return json.loads(line)
        if self.process.wait() != -signal.SIGPROF:
            sys.exit(f"{self.command[2]} failed on {task}.")
        self.process = None
        return None


def saved(frame, path):
    """With the columns that diff-diff asks for: who is treated, and from when."""
    first = frame.time.where(frame.d == 1).groupby(frame.unit).transform("min")
    frame.assign(group=first.notna() * 1, first=first.fillna(0).astype(int)).to_csv(
        path, index=False
    )
    return path


def in_turns(runs):
    """The best run of each. Slow ones are repeated less often."""
    found = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, run in runs.items():
            done = found[name]
            if None not in done and sum(each["seconds"] for each in done) < ENOUGH_SECONDS:
                done.append(run())
    return {
        name: None if None in done else min(done, key=lambda run: run["seconds"])
        for name, done in found.items()
    }


def report(title, frame, found, limit):
    """Print the ratios, and return whether all estimates are within a tenth of a standard error."""
    ours, plain, agreed = found.pop("panelweave"), found.pop("plain"), True
    seconds = ours["seconds"]
    print(f"{title}: {seconds:.3f} s, {seconds / plain['seconds']:.1f}x the plain block")
    for package, theirs in found.items():
        if theirs is None:
            print(f"  {package}: stopped, over {limit / ours['seconds']:,.0f}x")
            continue
        line = f"  {package} {theirs['version']}: {theirs['seconds'] / ours['seconds']:,.1f}x"
        if ours["att"] is not None:
            like = with_mlsynths_ridge(frame) if package == "mlsynth" else ours["att"]
            distance = abs(theirs["att"] - like) / ours["se"]
            agreed, line = agreed and distance < 0.1, f"{line}, estimate {distance:.3f} se away"
        print(line, flush=True)
    return agreed


def with_mlsynths_ridge(frame):
    """Its ridge leaves out the number of treated units, so it is checked against ours at that."""
    method = {"name": "sdid", "penalty": frame.time[frame.d == 1].nunique() ** 0.25}
    return panelweave(frame, method=method, variance="none")[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environments", type=Path, help="where to keep the others' venvs")
    parser.add_argument("--limit", type=float, default=150, help="seconds before a run is stopped")
    parser.add_argument("--beside", nargs="*", default=["previous", "diff-diff", "mlsynth"])
    parser.add_argument("--only", nargs="+", default=[""], help="words in the workloads' titles")
    given, agreed = parser.parse_args(), True
    pythons = {package: interpreter(given.environments, package) for package in given.beside}
    pythons = {"panelweave": sys.executable, **pythons}
    workers = {
        name: Worker(python, name, given.limit) for name, python in pythons.items() if python
    }
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        plain = saved(block(), Path(folder) / "plain.csv")
        for number, (title, frame, tasks) in enumerate(workloads()):
            if any(word in title for word in given.only):
                path = saved(frame, Path(folder) / f"{number}.csv")
                runs = {"plain": partial(workers["panelweave"], plain, ("panelweave", {}))}
                runs |= {
                    key: partial(workers[key], path, tasks[key]) for key in tasks if key in workers
                }
                agreed &= report(title, frame, in_turns(runs), given.limit)
    sys.exit(0 if agreed else "The estimates differ by more than a tenth of a standard error.")


if __name__ == "__main__":
    main()
