"""SDID beside diff-diff and mlsynth, each from PyPI in its own environment, on the same frames."""

import argparse
import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import pandas as pd
from workloads import PROP99, frame_of, generated, machine

import panelweave as pw

PEERS = ["diff-diff", "mlsynth"]
WORKER = Path(__file__).with_name("peer_worker.py")


def workloads():
    if PROP99.exists():
        names = {"State": "unit", "Year": "time", "PacksPerCapita": "y", "treated": "d"}
        yield "Prop 99, placebo", pd.read_csv(PROP99, sep=";").rename(columns=names), "placebo"
    else:
        print("Prop 99 is skipped: the data is not in ../shared/data.")
    yield "200 x 60, bootstrap", frame_of(*generated(180, 20, 50, 10)), "bootstrap"
    yield "3,000 x 60, placebo", frame_of(*generated(2900, 100, 48, 12)), "placebo"


def interpreter(folder, package):
    home = folder / f"peer-{package}"
    if not (home / "bin/python").exists():
        venv.create(home, with_pip=True)
    subprocess.run([home / "bin/python", "-m", "pip", "install", "-q", package], check=True)
    return home / "bin/python"


def measure(python, package, path, variance, limit):
    command = [python, WORKER, package, path, variance]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def with_mlsynths_ridge(frame):
    """Its ridge leaves out the number of treated units, so it is checked against ours at that."""
    method = {"name": "sdid", "penalty": frame.time[frame.d == 1].nunique() ** 0.25}
    roles = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}
    return pw.fit(frame, **roles, method=method, variance="none").att


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environments", type=Path, help="where to keep the peers' venvs")
    parser.add_argument("--limit", type=float, default=300, help="seconds before a run is stopped")
    given = parser.parse_args()
    pythons = {package: interpreter(given.environments, package) for package in PEERS}
    print(machine())
    agreed = True
    for title, frame, variance in workloads():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "frame.csv"
            frame.assign(group=frame.groupby("unit").d.transform("max")).to_csv(path, index=False)
            ours = measure(sys.executable, "panelweave", path, variance, None)
            print(f"\n{title}")
            for package in ("panelweave", *PEERS):
                found = ours
                if package in pythons:
                    found = measure(pythons[package], package, path, variance, given.limit)
                if found is None:
                    print(f"  {package}: stopped, over {given.limit / ours['seconds']:,.0f}x")
                    continue
                like = with_mlsynths_ridge(frame) if package == "mlsynth" else ours["att"]
                distance = abs(found["att"] - like) / ours["se"]
                agreed &= distance < 0.1
                print(
                    f"  {package} {found['version']}: {found['seconds']:.3f} s "
                    f"({found['seconds'] / ours['seconds']:,.0f}x), {found['megabytes']:.0f} MB, "
                    f"att {found['att']:.4f} ({distance:.3f} se away), se {found['se']:.4f}",
                    flush=True,
                )
    sys.exit(0 if agreed else "The estimates differ by more than a tenth of a standard error.")


if __name__ == "__main__":
    main()
