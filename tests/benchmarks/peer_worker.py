"""Times one package on one frame, from frame to standard error. It runs in that package's venv."""

import json
import resource
import sys
import time
import warnings
from importlib import metadata

import pandas as pd


def panelweave(frame, variance):
    import panelweave as pw

    result = pw.fit(frame, unit="unit", time="time", outcome="y", treatment="d", variance=variance)
    return result.att, result.se


def diff_diff(frame, variance):
    import diff_diff as peer

    assert peer.HAS_RUST_BACKEND
    after = sorted(frame.time[frame.d == 1].unique())
    model = peer.SyntheticDiD(variance_method=variance, n_bootstrap=200, seed=0)
    result = model.fit(frame, "y", "group", "unit", "time", post_periods=after)
    return result.att, result.se


def mlsynth(frame, variance):
    """It has placebo errors only, so it runs those on every workload."""
    from mlsynth import SDID

    roles = {"outcome": "y", "treat": "d", "unitid": "unit", "time": "time"}
    found = SDID({"df": frame, **roles, "B": 200, "display_graphs": False}).fit()
    inference = getattr(found, "inference_detail", found.inference)
    return inference.att, inference.se


def main(package, path, variance):
    warnings.simplefilter("ignore")
    run, frame = globals()[package.replace("-", "_")], pd.read_csv(path)
    __import__(package.replace("-", "_"))
    seconds = []
    # The best of several runs, so that a first call's lazy imports count against nobody.
    while len(seconds) < 7 and sum(seconds) < 10:
        started = time.perf_counter()
        att, se = run(frame, variance)
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    facts = {"att": float(att), "se": float(se), "seconds": min(seconds), "megabytes": peak}
    print(json.dumps({**facts, "version": metadata.version(package)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
