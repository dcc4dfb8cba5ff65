"""The checks under "Can I trust this?". Each gives a verdict, its number and a sentence."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.labels import label_text
from panelweave.core.precision import Writer, precision, span
from panelweave.diagnostics.backtest import LOST
from panelweave.diagnostics.quality import fit_quality, standing
from panelweave.diagnostics.refits import NOT_RUN, REPLICATIONS, Refitter
from panelweave.estimands.averages import Att
from panelweave.estimands.interface import ratio
from panelweave.methods.holes import untreated_holes
from panelweave.tables.fitted import stacked
from panelweave.variances.auto import NoVariance, valid_variances
from panelweave.variances.interface import VarianceTrait

_MOST_DONORS = 50
_MOST_FILLED = 0.1
_ASK = 'Call `trust()`, or set `diagnostics = ["trust"]`.'
_SLOW = f"It would take long on a panel this large. {_ASK}"


class Check(NamedTuple):
    """`alarm` is None if there is a number but it settles nothing."""

    alarm: bool | None
    value: float
    detail: str


def trust_rows(refits: Refitter, *, quick: bool) -> pd.DataFrame:
    """One row for each check that applies. One that cannot be run says why."""
    fit = refits.fit
    checks: dict[str, Callable[[Refitter, bool], Check]] = {}
    if (fit.request.effects or fit.request.arms) and len(fit.panel.pattern.treated):
        checks |= {
            "fit_before": _fit_before,
            "earlier_start": _earlier_start,
            "one_donor": _one_donor,
            "resemblance": _resemblance,
        }
    if fit.request.horizon:
        checks["backtest"] = _backtest
    rows = []
    for name, check in (checks | {"filled": _filled}).items():
        try:
            alarm, value, detail = check(refits, quick)
            verdict = "unclear" if alarm is None else "caution" if alarm else "ok"
        except PanelweaveError as refusal:
            verdict, value, detail = NOT_RUN, math.nan, str(refusal)
        rows.append({"check": name, "verdict": verdict, "value": float(value), "detail": detail})
    return pd.DataFrame(rows)


def _refuse_if_slow(refits: Refitter, quick: bool) -> None:
    """For checks that cost as much as an interval."""
    if quick and isinstance(refits.variance, NoVariance):
        raise PanelweaveError(f"It needs an interval, and none was asked for. {_ASK}")
    if quick and refits.quick() < REPLICATIONS:
        raise PanelweaveError(_SLOW)


def _writer(refits: Refitter, values: Sequence[float], error: float) -> Writer:
    """Writes effects in the user's units: a difference of logs as a percent."""
    if refits.fit.panel.labels.transform is None:
        return precision(values, [error])
    write = precision(100 * np.asarray(values), [100 * error])
    return lambda value: f"{write(100 * math.expm1(min(value, 700)))}%"


def _placebos(refits: Refitter) -> pd.DataFrame:
    """The real fit's measures beside the placebos', if a variance that was run gave them."""
    means = (each for each in refits.means.values() if each.targets[0].estimand == Att())
    tables = (table for mean in means for table in mean.inferences[0].tables)
    return stacked([rows for name, rows in tables if name == "placebos"][:1])


def _fit_before(refits: Refitter, quick: bool) -> Check:
    """The error before treatment over the median placebo's. A caution if it tops them all."""
    refits.mean(refits.variance, quick=quick)
    if _placebos(refits).empty:
        _refuse_if_slow(refits, quick)
        for variance in valid_variances(refits.fit.method, refits.fit.panel, Att()):
            if VarianceTrait.SCALED in variance.offers:
                refits.mean(variance, quick=False)
    if (table := _placebos(refits)).empty:
        raise PanelweaveError(
            "It needs placebos, and so more untreated units than treated ones. The table `fit` "
            "has each cohort's error."
        )
    row = table.set_index("measure").to_dict("index")["rmse_before"]
    own, usual, worst = errors = [row[k] for k in ("treated", "placebo_median", "placebo_highest")]
    if math.isnan(own + worst):
        raise PanelweaveError("This method gives no fitted values before treatment.")
    rounding = 1e-7 * float(np.nanstd(refits.fit.panel.y))
    if max(own, worst) <= rounding:
        exact = "The treated and every placebo are matched exactly, which tests nothing."
        return Check(None, math.nan, exact)
    write = _writer(refits, errors, max(own, usual, worst / 100))
    return Check(
        own > worst,
        own / max(usual, rounding),
        f"The counterfactual misses by {write(own)} in a typical period; by {write(usual)} for "
        f"the median placebo, and {'only ' * bool(own > worst)}{write(worst)} for the worst.",
    )


def _earlier_start(refits: Refitter, quick: bool) -> Check:
    """The effect found a third of the history early. A caution if its interval excludes zero."""
    if (shift := refits.shifts()[1]) not in refits.earlier:
        _refuse_if_slow(refits, quick)
    row = refits.placebo_in_time([shift]).iloc[0]
    write = _writer(refits, [row.estimate], row.se)
    said = (
        f"A start {counted(shift, 'period')} early, scored only before the real one, finds "
        + write(row.estimate)
    )
    if math.isnan(row.lower) or np.isinf([row.lower, row.upper]).all():
        return Check(None, row.estimate, f"{said}, with no interval to judge it by.")
    said += f" ({span(row.lower, row.upper, write)}), where there should be nothing."
    if not row.lower <= 0 <= row.upper:
        return Check(True, row.estimate, said)
    mean = refits.mean(refits.variance, quick=quick)
    claimed = mean is not None and mean.inferences[0].p_value[0] < 1 - refits.fit.level
    if claimed and row.lower <= refits.att.estimates[0] <= row.upper:
        wide = "That range is too wide to rule out a bias as large as the estimate."
        return Check(None, row.estimate, f"{said} {wide}")
    return Check(False, row.estimate, said)


def _one_donor(refits: Refitter, quick: bool) -> Check:
    """The most that dropping a donor changes the effect. A caution past one standard error."""
    fit, effect = refits.with_effects, refits.att.estimates[0]
    if (most := min(refits.quick() - 1 if quick else _MOST_DONORS, _MOST_DONORS)) < 2:
        raise PanelweaveError(_SLOW)
    weights, rows = refits.main_donors(most)
    worst = refits.most_telling(rows)
    (estimate,) = refits.without(rows[[worst]])
    mean = refits.mean(refits.variance, quick=quick)
    se = math.nan if mean is None else float(mean.inferences[0].se[0])
    write, change = _writer(refits, [effect, estimate], se), estimate - effect
    among, name = counted(len(rows), "donor"), fit.panel.units[rows[worst]]
    name = name if isinstance(name, str) else f"unit {label_text(name)}"
    if len(rows) == most < len(fit.panel.pattern.controls):
        among = f"the {most} heaviest donors" if weights["weight"].any() else f"{among} tried"
    said = (
        f"Of {among}, leaving out {name} moves the effect "
        f"most: from {write(effect)} to {write(estimate)}"
    )
    if not se > 0:
        return Check(None, change, f"{said}, with no standard error to judge that by.")
    return Check(abs(change) > se, change, f"{said}, or {abs(change) / se:.1f} standard errors.")


def _resemblance(refits: Refitter, quick: bool) -> Check:
    """The treated's noise over the median donor's. A caution if most lie beyond every donor."""
    fit = refits.with_effects
    if not len(placed := standing(fit)):
        raise PanelweaveError("It needs three donors, and two periods before treatment.")
    level, noise = np.median(placed[:, :2], axis=0)
    noisiest, units = int(placed[:, 2].sum()), len(placed)
    outside = sum(row["outside_range"] for row in fit_quality(fit)[0])
    unlike = bool(_placebos(refits).get("unlike", pd.Series()).any())
    who = "the treated unit" if units == 1 else "the median treated unit"
    said = (
        f"Before treatment, {who} is above {level:.0%} of the donors, and {noise:.1f} times as "
        "noisy as the median donor."
    )
    for count, how in (outside, "Outside the donors' range"), (noisiest, "Noisier than any donor"):
        said += f" {how}: {count:,} of {units:,} treated." * bool(count)
    said += " No placebo is like the treated." * unlike
    return Check(unlike or 2 * max(outside, noisiest) > units, noise, said)


def _backtest(refits: Refitter, quick: bool) -> Check:
    """The forecasts' error over the better naive forecast's. A caution if it is larger."""
    if quick and None not in refits.backtests and refits.quick(batched=False) < REPLICATIONS:
        raise PanelweaveError(_SLOW)
    table = refits.backtest()
    squares = (table["mse"] * table["cells"]).groupby(table["forecast"], sort=False).sum()
    naive = str(squares.iloc[1:].idxmin())
    times = math.sqrt(ratio(squares.to_numpy()[:1], squares[[naive]].to_numpy())[0])
    said = (
        f"From the last {counted(int(table['origins'].iloc[0]), 'period')}, the typical error is "
        f"{times:.2f} times that of the best naive forecast ({naive.replace('_', ' ')})."
    )
    if times <= 1 and any(note.startswith(LOST) for note in refits.fit.counterfactual.notes):
        return Check(None, times, f"{said} But they lost of late: see the warning.")
    return Check(None if math.isnan(times) else times > 1, times, said)


def _filled(refits: Refitter, quick: bool) -> Check:
    """The missing share of untreated cells. A caution past a tenth, overall or treated."""
    panel = refits.fit.panel
    if panel.complete or not (holes := untreated_holes(panel)[0]).any():
        return Check(False, 0.0, "No untreated cell that the fit used was missing.")
    untreated, treated = panel.pattern.untreated(), panel.pattern.treated
    share, own = (holes[at].sum() / max(untreated[at].sum(), 1) for at in (slice(None), treated))
    fate = "filled in" if refits.fit.method.missing == "impute" else "left to the method"
    said = f"{share:.1%} of the untreated cells ({holes.sum():,}) were missing and {fate}"
    said += f"; among the treated units, {own:.1%}." if len(treated) else "."
    # A method that keeps holes is made for them, and no share is known to be too much.
    alarm = max(share, own) > _MOST_FILLED if fate == "filled in" else None
    return Check(alarm, share, said)
