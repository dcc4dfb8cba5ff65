"""Panels and comparisons that the tests of the mixes share."""

import numpy as np

import panelweave as pw
from panelweave.toolkit import Placebos, Resample

UNITS, PERIODS = 24, 20


def growing(dates=(14, 14, 16), seed=0, noise=0.02, lift=0.1, **roles):
    """Units of very unequal size that grow in proportion, on two factors; the first are lifted."""
    rng, time = np.random.default_rng(seed), np.arange(PERIODS)
    factors = np.array([np.sin(time / 3), time / PERIODS])
    logs = rng.normal(4, 1, (UNITS, 1)) + 0.1 * rng.normal(size=(UNITS, 2)) @ factors + time / 30
    treated = time >= np.append(dates, [PERIODS] * (UNITS - len(dates)))[:, None]
    outcomes = np.exp(logs + noise * rng.normal(size=logs.shape)) * (1 + lift * treated)
    return pw.Panel.of(outcomes, treated, **roles)


def estimates(panel, method, estimands="att", variance="none"):
    return pw.fit(panel, method=method, estimands=estimands, variance=variance).tidy().estimate


def codes(result):
    return {note.code for note in result.warnings}


def batched_and_alone(method, panel, draw="placebo"):
    """Cohort effects in five resamples: refitted in one batch, and one by one."""
    method, request = pw.Method.build(method), pw.Request(diagnose=False)
    fit = pw.Fit(method, panel, request, method(panel, request))
    targets = [pw.Target.of(pw.Estimand.build("cohort"), panel, fit.counterfactual)]
    resamples = Placebos.of(panel).draw(5, seed=0)
    if draw == "bootstrap":
        rng = np.random.default_rng(0)
        resamples = [Resample(np.sort([0, 2, *rng.integers(UNITS, size=UNITS)])) for _ in range(5)]
    together = fit.repeat_together(resamples, targets)
    assert together is not None, "The batch was declined."
    return together[0], [fit.repeat(resample.of(panel), targets)[0] for resample in resamples]
