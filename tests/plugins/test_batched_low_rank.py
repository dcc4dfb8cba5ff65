"""Refits in a batch are those that the method gives one at a time."""

import numpy as np
import pytest

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave.toolkit import Placebos, Resample

CASES = {
    "bilinear": ({"name": "bilinear"}, (60, 16)),
    "transposed": ({"name": "bilinear", "transpose": True}, (60, 16)),
    "clipped": ({"name": "bilinear", "clip": 0.95, "reducer": "reduced_anchors"}, (60, 16)),
    "never treated": ({"name": "bilinear", "reducer": "never_treated"}, (40, 44)),
    "focus": ({"name": "focus"}, (60, 16)),
    "focus, wide": ({"name": "focus"}, (30, 40)),
    "focus, unshrunk": ({"name": "focus", "shrink": False}, (60, 16)),
    "mc_nnm": ({"name": "mc_nnm"}, (60, 16)),
}


@pytest.mark.parametrize("barred", [0, 3])
@pytest.mark.parametrize("placebo", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_batch_gives_the_rows_of_single_refits(case, placebo, barred, monkeypatch):
    options, (units, periods) = CASES[case]
    rng, method = np.random.default_rng(0), pw.Method.build(options)
    d = adopting(units, periods, [periods - 5] * 4 + [periods - 2] * 4)
    y = factor_outcomes(rng, units, periods, noise=0.4) + 100 + d
    panel = pw.Panel.of(y, d, eligible=np.arange(units) < units - barred)
    fit = pw.Fit(method, panel, pw.Request(), method(panel, pw.Request()))
    targets = [pw.Target.of(pw.Estimand.build("event"), panel, fit.counterfactual)]
    if placebo:
        resamples = list(Placebos.of(panel).draw(5, 0))
    else:
        resamples = [Resample(np.append([0, 4], rng.integers(units, size=units))) for _ in range(5)]
    alone = [fit.repeat(resample.of(panel), targets)[0] for resample in resamples]
    monkeypatch.setattr(type(method), "prepared", lambda *_: pytest.fail("refitted on its own"))
    np.testing.assert_allclose(fit.repeat_together(resamples, targets)[0], alone, atol=2e-6)
