"""Measures one package in its own environment: a line of JSON for each task on standard input."""

import contextlib
import functools
import importlib
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings

from workloads import FRAMES

ROLES = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}
MEMORY_CAP = 4_000_000_000


def panelweave(frame, read_warnings=False, **options):
    import panelweave as pw

    roles = {role: column for role, column in ROLES.items() if column in frame}
    result = pw.fit(frame, **roles, **options)
    if read_warnings:  # This runs the checks that warn, if the fit has not.
        len(result.warnings)
    with contextlib.suppress(pw.PanelweaveError):
        return {"att": result.att, "se": result.se}
    return {}


def compare(frame):
    import panelweave as pw

    return {"methods": pw.compare({"data": ROLES}, frame).summary.method.tolist()}


def peak_memory(frame, **options):
    """The peak resident memory of a copy of this process that fits once, under a cap."""
    if not (child := os.fork()):
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
        try:
            panelweave(frame, **options)
        except Exception as error:
            print(f"  ({type(error).__name__}: {error})", file=sys.stderr)
            os._exit(1)
        os._exit(0)
    _, status, usage = os.wait4(child, 0)
    return {"megabytes": None if status else usage.ru_maxrss / 1e3}


def python(frame, words):
    """A whole process, in an empty folder. Its modules are compiled, as they are once installed."""
    environment = {key: os.environ[key] for key in os.environ if key != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *words]
        subprocess.run(command, capture_output=True, check=True, cwd=folder, env=environment)
    return {}


def synthetic_did(frame, variance):
    import diff_diff

    assert diff_diff.HAS_RUST_BACKEND
    after = sorted(frame.time[frame.d == 1].unique())
    model = diff_diff.SyntheticDiD(variance_method=variance, n_bootstrap=200, seed=0)
    result = model.fit(frame, "y", "group", "unit", "time", after)
    return {"att": result.att, "se": result.se}


def staggered_did(frame, estimator, **options):
    import diff_diff

    model = getattr(diff_diff, estimator)(**options)
    result = model.fit(frame, "y", "unit", "time", "first", aggregate="event_study")
    return {"att": result.overall_att, "se": result.overall_se}


@functools.lru_cache(maxsize=2)
def frame_for(package, name):
    frame = FRAMES[name]()
    if package != "diff_diff":
        return frame
    # diff-diff asks who is treated, and from when.
    first = frame.time.where(frame.d == 1).groupby(frame.unit).transform("min")
    return frame.assign(group=first.notna() * 1, first=first.fillna(0).astype(int))


def clock():
    """Processor time, with that of finished subprocesses."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def main(package):
    warnings.simplefilter("ignore")
    importlib.import_module(package)
    # A first call loads the plugins and the libraries.
    if package == "panelweave":
        panelweave(frame_for(package, "40 x 36"))
    else:
        staggered_did(frame_for(package, "40 x 36"), "CallawaySantAnna")
    for line in sys.stdin:
        name, function, options, limit = json.loads(line)
        frame = frame_for(package, name)
        # Past the limit on processor time, the timer ends this process.
        signal.setitimer(signal.ITIMER_PROF, limit)
        started = clock()
        with contextlib.redirect_stdout(sys.stderr):
            answer = globals()[function](frame, **options)
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps({"seconds": clock() - started, **answer}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
