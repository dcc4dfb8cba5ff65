"""`adh` and doubly robust `callaway_santanna`, from frame to answer, beside diff-diff.

Give the Python of an environment that has diff-diff. Both packages run on one thread, after a
first call that loads their libraries, and the best processor time of a few calls counts.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import pandas as pd
from workloads import DATA

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
ROUNDS, ENOUGH_SECONDS = 9, 6
SPANS = [
    *((column, 1980, 1988) for column in ("lnincome", "retprice", "age15to24")),
    ("beer", 1984, 1988),
    *(("cigsale", year, year) for year in (1975, 1980, 1988)),
]


def panelweave_tasks(states, counties):
    import panelweave as pw

    def adh():
        roles = {"unit": "state", "time": "year", "outcome": "cigsale", "treatment": "treated"}
        predictors = [{"column": column, "periods": periods} for column, *periods in SPANS]
        return pw.fit(states, **roles, predictors=predictors, method="adh", variance="none")

    def placebos():
        result = adh()
        return result.att, result.placebo_in_space().p_value.dropna().item()

    def doubly_robust():
        roles = {"unit": "countyreal", "time": "year", "outcome": "lemp", "adoption": "first.treat"}
        options = {"baseline": "lpop", "method": "callaway_santanna", "variance": "clustered"}
        result = pw.fit(counties, **roles, **options)
        return result.att, result.se

    return {"doubly robust": doubly_robust, "adh": lambda: (adh().att,), "placebos": placebos}


def diff_diff_tasks(states, counties):
    import diff_diff

    def adh():
        spans = [(column, list(range(first, last + 1)), "mean") for column, first, last in SPANS]
        model = diff_diff.SyntheticControl(seed=0)
        return model.fit(states, "cigsale", "treated", "state", "year", special_predictors=spans)

    def placebos():
        result = adh()
        result.in_space_placebo()
        return result.att, result.placebo_p_value

    def doubly_robust():
        roles = "lemp", "countyreal", "year", "first.treat"
        result = diff_diff.CallawaySantAnna().fit(counties, *roles, covariates=["lpop"])
        return result.overall_att, result.overall_se

    return {"doubly robust": doubly_robust, "adh": lambda: (adh().att,), "placebos": placebos}


def measure(package):
    """Each task's best time and its answer."""
    warnings.simplefilter("ignore")
    states = pd.read_csv(DATA / "prop99_predictors.csv")
    states["treated"] = ((states.state == "California") & (states.year >= 1989)).astype(int)
    make_tasks = panelweave_tasks if package == "panelweave" else diff_diff_tasks
    tasks, measured = make_tasks(states, pd.read_csv(DATA / "mpdta.csv")), {}
    tasks["doubly robust"]()
    for title, task in tasks.items():
        seconds = []
        while len(seconds) < ROUNDS and sum(seconds) < ENOUGH_SECONDS:
            start = time.process_time()
            answer = task()
            seconds.append(time.process_time() - start)
        measured[title] = min(seconds), [round(float(number), 5) for number in answer]
    return measured


def measured_by(python, package):
    command = [python, __file__, python, "--measure", package]
    return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the Python that has diff-diff")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure)))
        return
    ours, theirs = measured_by(sys.executable, "panelweave"), measured_by(given.python, "diff-diff")
    for title, (seconds, answer) in ours.items():
        their_seconds, their_answer = theirs[title]
        print(
            f"{title:14} {seconds:7.4f} s, diff-diff {their_seconds:8.4f} s, "
            f"{their_seconds / seconds:5.1f} times as long; {answer} and {their_answer}"
        )


if __name__ == "__main__":
    main()
