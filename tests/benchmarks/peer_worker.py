"""Times one package in its own environment: for each task on standard input, one line of JSON."""

import contextlib
import functools
import importlib
import json
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from importlib import metadata

import pandas as pd

ROLES = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}


def panelweave(frame, **options):
    import panelweave as pw

    result = pw.fit(frame, **ROLES, **options)
    return result.att, result.se


def command_line(frame, words):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "panelweave", *words, "--out", f"{folder}/out"]
        subprocess.run(command, capture_output=True, check=True)
    return None, None


def synthetic_did(frame, variance, covariates=None):
    import diff_diff as peer

    assert peer.HAS_RUST_BACKEND
    after = sorted(frame.time[frame.d == 1].unique())
    model = peer.SyntheticDiD(variance_method=variance, n_bootstrap=200, seed=0)
    result = model.fit(frame, "y", "group", "unit", "time", after, covariates)
    return result.att, result.se


def staggered_did(frame, estimator, **options):
    import diff_diff as peer

    model = getattr(peer, estimator)(**options)
    result = model.fit(frame, "y", "unit", "time", "first", aggregate="event_study")
    return result.overall_att, result.overall_se


def mlsynth(frame):
    from mlsynth import SDID

    roles = {"outcome": "y", "treat": "d", "unitid": "unit", "time": "time"}
    found = SDID({"df": frame, **roles, "B": 200, "display_graphs": False}).fit()
    inference = getattr(found, "inference_detail", found.inference)
    return inference.att, inference.se


def clock():
    """Processor time, with that of finished subprocesses."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def main(package, limit):
    warnings.simplefilter("ignore")
    importlib.import_module(package.replace("-", "_"))
    read = functools.cache(pd.read_csv)
    for line in sys.stdin:
        path, function, options = json.loads(line)
        frame = read(path)
        # Past the limit on processor time, the timer ends this process.
        signal.setitimer(signal.ITIMER_PROF, float(limit))
        started = clock()
        with contextlib.redirect_stdout(sys.stderr):
            att, se = globals()[function](frame, **options)
        facts = {"seconds": clock() - started, "att": att, "se": se}
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps({**facts, "version": metadata.version(package)}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
