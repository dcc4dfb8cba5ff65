"""Donors that are really totals or averages of other units, such as World or All stores.

Such a donor holds part of the treatment's effect, and so hides that part from the estimate.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
lazy from scipy.optimize import nnls

from panelweave.core.errors import listing
from panelweave.core.notes import Note
from panelweave.data.values.labels import search_text
from panelweave.numerics.arrays import Flags, Floats, Names
from panelweave.numerics.budget import in_batches

_NAMED = re.compile(
    r"(?<![^\0])(world|eu ?-?[0-9]{1,2}(_[0-9]{4})?|(european union|euro ?(area|zone))[^\0]*"
    r"|oecd( members)?|all (stores|shops|markets|regions|states|countries|areas|units))(?![^\0])"
)
_FEWEST_PERIODS, _MOST_PERIODS = 6, 120
# Searching for the members of a partial total takes a small regression for each candidate.
_MOST_UNITS, _MOST_CANDIDATES = 400, 12


def total_notes(values: Floats, units: Names, treated: Flags, donors: Flags) -> Iterator[Note]:
    """Warn of donors that contain a treated unit, or any other unit if none is treated yet.

    `values` is (N, T), in the outcome's own units.
    """
    reasons = {}
    names = search_text(units)
    for match in _NAMED.finditer(names):
        reasons[names.count("\0", 0, match.start())] = "is named like a total"
    for row, members, what in _totals(values[:, :: math.ceil(values.shape[1] / _MOST_PERIODS)]):
        reasons.pop(row, None)
        if inside := listing(units[members & treated] if treated.any() else units[members]):
            reasons[row] = f"is {what} of {members.sum():,} other units, among them {inside}"
    for row, reason in reasons.items():
        if donors[row]:
            text = (
                f"The donor {str(units[row])!r} {reason}. A donor that contains treated units "
                "hides part of their effect: leave it out with `exclude_donors`."
            )
            yield Note("total_among_donors", text)


def _totals(values: Floats) -> Iterator[tuple[int, Flags, str]]:
    """Each row that is the sum or mean of others, with those members."""
    series = values
    if not (seen := ~np.isnan(values)).all():
        complete = seen[seen.any(axis=1)].all(axis=0)
        usable = complete if complete.sum() >= _FEWEST_PERIODS else seen.any(axis=0)
        series = np.nan_to_num(values[:, usable], copy=False)
    count, periods = series.shape
    if count < 4 or periods < _FEWEST_PERIODS:
        return
    whole, rows = series.sum(axis=0), np.arange(count)
    sizes = series @ np.full(periods, 1 / periods)
    distances, spreads, misfits = _departures(series, sizes, whole / count)
    # In data that is exactly additive or proportional, sums and means match by coincidence.
    least = min(np.linalg.norm(spreads), np.linalg.norm(misfits)) / count**0.5
    if least <= 1e-9 * max(series.max(), -series.min()):
        return
    nearest = int(distances.argmin())
    close = distances[nearest] < 0.2 * np.median(spreads) and np.ptp(series[nearest]) > 0
    if close and distances[nearest] < _last_digit(series[nearest]):
        yield nearest, rows != nearest, "the mean"
    if series.min() < 0 or series[largest := int(sizes.argmax())].min() <= 0:
        return

    # A grand total may hold a remainder that has no row, or stand beside its subtotals.
    shares = whole / series[largest] - 1
    levels = round(shares.mean())
    if exact := bool(levels in (1, 2, 3) and abs(shares - levels).max() < 1e-3):
        yield largest, rows != largest, "the sum"
    elif count > 10 and 0.8 < shares.min() <= shares.max() < 1.01 and shares.std() < 0.01:
        yield largest, rows != largest, "close to the sum"
    if count <= _MOST_UNITS:
        candidates = np.argsort(sizes)[-_MOST_CANDIDATES : count - exact]
        large = sizes[candidates] > 1.8 * np.median(sizes)
        yield from _subtotals(series, candidates[large].tolist())


def _departures(series: Floats, sizes: Floats, mean: Floats) -> Floats:
    """(3, N): how far each row, whose own mean is its size, lies from the `mean` row.

    That is its largest gap, and its root mean square gap once that row is shifted, or scaled.
    """
    (count, periods), level = series.shape, float(mean.mean())
    departures = np.empty((3, count))
    for rows in in_batches(count, 4 * periods, cached=True):
        gaps = series[rows] - mean
        departures[0, rows] = abs(gaps).max(axis=1)
        gaps -= sizes[rows, None] - level
        scaled = series[rows] - np.outer(sizes[rows], mean / (level or 1))
        departures[1:, rows] = np.sqrt([np.vecdot(own, own) / periods for own in (gaps, scaled)])
    return departures


def _last_digit(values: Floats) -> float:
    """The size of the last decimal place that some values are written to."""
    places = next((n for n in range(6) if np.allclose(values, values.round(n), 1e-12, 0)), 6)
    return 10.0**-places


def _subtotals(series: Floats, candidates: list[int]) -> Iterator[tuple[int, Flags, str]]:
    """Regress each candidate, smallest first, on the units below it: a sum has weights 0 and 1."""
    plain = series.any(axis=1)
    for row in candidates:
        total = series[row]
        pool = np.flatnonzero(plain & (series <= total).all(axis=1) & (series < total).any(axis=1))
        if len(pool) < 2 or total.min() <= 0:
            continue
        scale = np.linalg.norm(series[pool], axis=1)
        try:
            weights = nnls(series[pool].T / scale, total, maxiter=30 * len(pool))[0] / scale
        except RuntimeError:  # no convergence, so no sum was shown
            continue
        members = np.zeros(len(series), bool)
        members[pool] = weights > 0.5
        remainder = total - series[members].sum(axis=0)
        rounding = min(0.01 * np.diff(total).std(), 1e-3 * total.mean())
        if members.sum() > 1 and np.sqrt(np.mean(remainder**2)) < rounding:
            plain[row] = False
            yield row, members, "the sum"
