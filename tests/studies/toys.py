"""Designs and methods whose behaviour in a study is known in closed form."""

import os
import time
from pathlib import Path

import numpy as np

import panelweave as pw
from panelweave.estimands.averages import Att, Unit
from panelweave_sdid.presets import Did


def block(units, treated=4, periods=12, start=8):
    return (np.arange(units) < treated)[:, None] & (np.arange(periods) >= start)


def did_deviation(units=20, treated=4, sd=1.0):
    """The standard deviation of difference in differences on `Noise`."""
    return sd * np.sqrt((1 / treated + 1 / (units - treated)) * (1 / 8 + 1 / 4))


class Noise(pw.Design):
    """White noise, with a `drift` in the treated cells that is no part of the effect."""

    name = "noise"

    units: int = 20
    treated: int = 4
    sd: float = 1.0
    effect: float = 0.0
    drift: float = 0.0
    pause: float = 0.0

    def draw(self, rng):
        time.sleep(self.pause)
        arms = block(self.units, self.treated)
        y = self.sd * rng.normal(size=arms.shape) + (self.effect + self.drift) * arms
        return pw.Draw(pw.Panel.of(y, arms), Att(), np.array([self.effect]))


class Steps(pw.Design):
    """No noise. Unit i has the effect i + 1, and `truth` is whatever is claimed."""

    name = "steps"

    truth: list[float | None]

    def draw(self, rng):
        arms = block(6, 3)
        y = arms * np.arange(1.0, 7.0)[:, None]
        return pw.Draw(pw.Panel.of(y, arms), Unit(), np.array(self.truth, float))


class Oracle(pw.VarianceEstimator):
    """Normal intervals from a standard error that is given."""

    name = "oracle"

    se: float = 1.0
    unbounded: bool = False

    def infer(self, fit, targets):
        se = np.inf if self.unbounded else self.se
        return [
            pw.Inference.from_se(
                target.estimates, np.full(len(target.keys), se), fit.level, "known"
            )
            for target in targets
        ]


class Flaky(Did):
    """Breaks on half of all panels, for as long as the file `cause` exists."""

    name = "flaky"

    cause: str = os.devnull

    def fit(self, panel, request):
        if panel.y[0, 0] > 0 and Path(self.cause).exists():
            raise np.linalg.LinAlgError("no luck")
        return super().fit(panel, request)


class Logged(Did):
    """Writes the process and its most BLAS threads to a file, at every fit."""

    name = "logged"

    log: str

    def fit(self, panel, request):
        from panelweave.core.parallel import _blas

        threads = max(pool["num_threads"] for pool in _blas().info())
        with Path(self.log).open("a") as file:
            print(os.getpid(), threads, file=file)
        return super().fit(panel, request)


PARTS = (Noise, Steps, Oracle, Flaky, Logged)


def config(**changes):
    return {"replications": 8, "designs": ["noise"], "methods": ["did", "sdid"], **changes}
