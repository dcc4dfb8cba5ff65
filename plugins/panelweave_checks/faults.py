"""Finds cells that look like faults in the data: jumps, spikes, zeros and series that stop."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Index, column_medians, thinned
from panelweave_checks.outages import OUTAGE_SHARE, outages

_JUMP = 6.0
"""Standard deviations of a donor's own changes, beyond the others', that make a jump."""
_GROSS = 3.0
"""A change this many times the bar for a jump is hardly ever real."""
_CLEAR_OF_ZERO = 4.0
"""Standard deviations above zero at which a unit does not reach it by chance."""
_TYPO = 3.0
"""A treated unit's cell is suspect at this many times its neighbours, or that small a part."""
_PRIOR_CHANGES, _LEAST_REPEATS = 3, 3
_MOST_HISTORY, _MOST_REFERENCE, _CELLS_AT_ONCE = 60, 1000, 500_000


class Fault(NamedTuple):
    """One unit's suspect `columns`, and what it did there, as a verb.

    `size` is the change over the bar for a jump. A treated unit's fault is `ambiguous` if a real
    effect could look the same.
    """

    row: int
    columns: Index
    kind: str
    size: float
    treated: bool = False
    ambiguous: bool = False

    @property
    def gross(self) -> bool:
        return self.size >= _GROSS


class CommonCourse(NamedTuple):
    """What the donors do together, from a sample of them.

    In each period the common change is a line in a unit's level, which covers both sums and
    products of unit and period effects. `edges` split the levels in thirds, each with its usual
    `noise`. `unrest` is how much more than usual the donors scatter in each period.
    """

    intercepts: Floats
    slopes: Floats
    edges: Floats
    noise: Floats
    unrest: Floats
    bar: float

    @classmethod
    def of(cls, paths: Floats, start: int) -> CommonCourse:
        levels, changes = _levels(paths, start), np.diff(paths)
        order, slopes = np.argsort(levels), np.zeros(changes.shape[1])
        thirds = np.array_split(order, 3) if len(order) >= 12 else [order]
        low, high = thirds[0], thirds[-1]
        if (reach := np.median(levels[high]) - np.median(levels[low])) > 0:
            rise = column_medians(changes, high) - column_medians(changes, low)
            slopes = np.nan_to_num(rise) / reach
        intercepts = np.nan_to_num(column_medians(changes - levels[:, None] * slopes))
        lowest: list[int] = [int(third[0]) for third in thirds[1:]]
        edges = levels[lowest]
        course = cls(intercepts, slopes, edges, np.ones(len(thirds)), np.ones(len(slopes)), _JUMP)

        own = np.abs(course.own_changes(paths, levels))
        rounding = 1e-9 * np.median(np.abs(levels)) + 1e-150
        noise = np.array([_deviation(own[third], rounding) for third in thirds])
        course = course._replace(noise=noise)
        scores = course.scores(paths, levels)[0]
        unrest = _scatter(scores)
        course = course._replace(unrest=np.maximum(unrest, np.median(unrest)).clip(1))
        # Among many donors, or with long tails, some jump in every period.
        largest = np.nan_to_num(np.abs(scores) / course.unrest).max(axis=0)
        return course._replace(bar=max(_JUMP, 1.5 * np.quantile(largest, 0.4, method="lower")))

    def own_changes(self, paths: Floats, levels: Floats) -> Floats:
        """Each known cell's change since the last known one, beyond the common change."""
        common = (self.intercepts + levels[:, None] * self.slopes).cumsum(axis=1)
        gaps = paths.copy()
        gaps[:, 1:] -= common
        if (known := np.isfinite(gaps)).all():
            return np.diff(gaps)
        known_columns: Index = known * np.arange(gaps.shape[1])
        last = np.maximum.accumulate(known_columns, axis=1)
        changes: Floats = gaps[:, 1:] - np.take_along_axis(gaps, last[:, :-1], 1)
        return changes

    def scores(self, paths: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Own changes over each unit's noise, and that noise, which its largest do not inflate."""
        changes = self.own_changes(paths, levels) / self.unrest
        squares, counts = np.sort(changes**2, axis=1), np.isfinite(changes).sum(axis=1)
        kept = (counts - np.maximum(counts // 5, 2)).clip(0)
        total = np.sum(squares, axis=1, where=np.arange(squares.shape[1]) < kept[:, None])
        alike = self.noise[np.searchsorted(self.edges, levels, "right")]
        # The smallest four fifths of normal squares have a mean of 0.44.
        noise = np.sqrt((total / 0.44 + _PRIOR_CHANGES * alike**2) / (kept + _PRIOR_CHANGES))
        return changes / noise[:, None], noise


def _levels(paths: Floats, start: int) -> Floats:
    return np.nan_to_num(column_medians(paths[:, : max(start, 1)].T))


def _deviation(sizes: Floats, rounding: float) -> float:
    """A robust standard deviation. Where most changes are nil, the others set it."""
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) and (median := np.median(sizes)) > rounding:
        return float(1.48 * median)
    moving = sizes[sizes > rounding]
    return float(np.median(moving)) if len(moving) > max(4, len(sizes) / 50) else rounding


def _scatter(scores: Floats) -> Floats:
    """(periods,): the deviation that the tightest 40% imply, so a split in two does not hide."""
    scatter = np.ones(scores.shape[1])
    # Among a few dozen normal scores, that range is about 0.85 deviations.
    for column, values in enumerate(np.sort(scores.T, axis=1)):
        values = values[np.isfinite(values)]
        if (span := int(0.4 * len(values))) >= 2:
            scatter[column] = (values[span:] - values[:-span]).min() / 0.85
    return scatter


def find_faults(panel: pw.Panel, donors: Index, end: int) -> list[Fault]:
    """The faults before column `end` among some donors and the treated units, the largest first.

    The panel's units are treated from when they may first react.
    """
    pattern = panel.pattern
    start = int(pattern.adoption.min())
    first = max(start - _MOST_HISTORY, 0)
    if start < 1 or end - first < 3 or len(donors) < 3:
        raise pw.PanelweaveError("It needs three donors and three periods, one before treatment.")
    outcomes, onsets, start = panel.y[:, first:end], pattern.adoption - first, start - first

    def untreated(rows: Index) -> Floats:
        return np.where(np.arange(end - first) < onsets[rows, None], outcomes[rows], np.nan)

    def pieces(rows: Index) -> list[Index]:
        return np.array_split(rows, -(-len(rows) * (end - first) // _CELLS_AT_ONCE))

    by_level = donors[np.argsort(outcomes[donors, 0])]
    reference = untreated(thinned(by_level, _MOST_REFERENCE))
    course = CommonCourse.of(reference, start)
    # A logarithm of zero is an amount of one, and nothing special.
    has_zero = panel.labels.transform in (None, "log1p")
    faults: list[Fault] = []
    for rows in pieces(donors):
        faults += _donor_faults(course, rows, untreated(rows), start, onsets[rows], has_zero)
    if any(outages(panel.labels.natural(reference), start)):
        hits = list(outages(panel.labels.natural(untreated(donors)), start))
        # An outage bends the common course, so the others' jumps in and out of it mean nothing.
        bent = {int(column) for _, columns, _ in hits for column in (columns[0], columns[-1] + 1)}
        faults = [
            fault
            for fault in faults
            if fault.columns[0] not in bent or fault.kind == "falls to zero"
        ]
        for at, columns, fell in hits:
            faults.append(Fault(int(donors[at]), columns, "drops" if fell else "jumps", _GROSS))
    for rows in pieces(pattern.treated):
        amounts = panel.labels.natural(outcomes[rows])
        faults += _treated_faults(course, rows, outcomes[rows], amounts, onsets[rows])
    faults = _unless_shared(faults, onsets, len(pattern.treated), end - first)
    faults = [fault._replace(columns=fault.columns + first) for fault in faults]
    return sorted(faults, key=lambda fault: -fault.size)


def _donor_faults(
    course: CommonCourse, rows: Index, paths: Floats, start: int, onsets: Index, has_zero: bool
) -> Iterator[Fault]:
    levels, time = _levels(paths, start), np.arange(paths.shape[1])
    scores, noise = course.scores(paths, levels)
    scores = np.pad(np.nan_to_num(scores), ((0, 0), (1, 0))) / course.bar
    later, sizes = time >= start, np.abs(scores)

    zeros = (paths == 0) & later & has_zero
    zeros &= (~(paths[:, :start] <= 0).any(axis=1) & (levels > _CLEAR_OF_ZERO * noise))[:, None]
    jumps = (sizes > 1) & later
    # Before the start, only a gross spike is a fault. A lasting shift there is for the fit.
    undone = scores[:, 1:] * scores[:, :-1] < -(sizes[:, :-1] ** 2) / 2
    jumps[:, :-1] |= (sizes[:, :-1] > _GROSS) & undone
    seen = time < onsets[:, None]
    gone = _gone(np.isnan(paths) & seen, seen, start)
    stuck = _stuck(paths, np.full(len(rows), start))

    for at in (zeros | jumps | gone | stuck).any(axis=1).nonzero()[0].tolist():
        row, largest = int(rows[at]), float(sizes[at].max())
        if zeros[at].any():
            yield Fault(row, time[zeros[at]], "falls to zero", max(largest, _GROSS))
        elif jumps[at].any():
            jumped, size = jumps[at], sizes[at]
            large = size >= float(size[jumped].max()) / 2
            column = int(np.argmax(jumped & large))
            offsets = (scores[at, 1:] * course.unrest)[column - 1 :].cumsum()
            lasting = np.logical_and.accumulate(offsets / offsets[0] > 0.5) & seen[at, column:]
            columns = time[column:][lasting]
            returns = columns[-1] + 1 < min(onsets[at], len(time))
            verbs = ("spikes", "dips") if returns else ("jumps", "drops")
            yield Fault(row, columns, verbs[int(offsets[0] < 0)], float(sizes[at, column]))
        elif stuck[at].any():
            yield Fault(row, time[stuck[at]], "stops changing", 1.0)
        else:
            yield Fault(row, time[gone[at]], "has no data", 1.0)


def _to_the_end(flags: Flags) -> Flags:
    """The cells from which a row's flags hold without a break to its end."""
    run: Flags = np.logical_and.accumulate(flags[:, ::-1], axis=1)[:, ::-1]
    return run


def _gone(holes: Flags, seen: Flags, start: int) -> Flags:
    """The holes after the start that end a series, or that many donors have at once."""
    shares = holes.sum(axis=0) / seen.sum(axis=0).clip(1)
    shared = shares >= max(OUTAGE_SHARE, 3 * np.median(shares))
    ending = _to_the_end(holes | ~seen) & holes
    gone: Flags = (ending & (ending.sum(axis=1, keepdims=True) > 1)) | (holes & shared)
    gone[:, :start] = False
    return gone


def _stuck(paths: Floats, starts: Index) -> Flags:
    """The cells that repeat one value to the end, in rows that never repeated one before."""
    repeats = np.pad((np.diff(paths) == 0) & (paths[:, 1:] != 0), ((0, 0), (1, 0)))
    run = _to_the_end(repeats)
    unheard_of = ~(repeats & ~run).any(axis=1) & (starts > _LEAST_REPEATS)
    lengths = run.sum(axis=1)
    unheard_of &= (lengths >= _LEAST_REPEATS) & (lengths <= paths.shape[1] - starts)
    stuck: Flags = run & unheard_of[:, None]
    return stuck


def _treated_faults(
    course: CommonCourse, rows: Index, paths: Floats, amounts: Floats, onsets: Index
) -> Iterator[Fault]:
    """Only what an effect seldom does: a lone cell far off its neighbours, or a sudden end."""
    time = np.arange(paths.shape[1])
    before = time < onsets[:, None]
    history = np.where(before, paths, np.nan)
    levels = _levels(history, len(time))
    noise = course.scores(history, levels)[1][:, None]
    changes = np.nan_to_num(course.own_changes(paths, levels) / course.unrest)

    # The last cell has one neighbour, which stands for both.
    into, out = np.pad(changes, ((0, 0), (1, 0))), np.c_[changes, -changes[:, -1]]
    left = np.c_[amounts[:, 0], amounts[:, :-1]]
    right = np.c_[amounts[:, 1:], amounts[:, -2]]
    lower, upper = np.minimum(left, right), np.maximum(left, right)
    off = (lower > 0) & ((amounts > _TYPO * upper) | (_TYPO * amounts < lower))
    # An effect may bring noise of its own, so the unit's other changes under treatment count too.
    squares = np.where(time > onsets[:, None], into**2, 0.0)
    others = squares.sum(axis=1, keepdims=True) - squares - np.c_[squares[:, 1:], 0 * levels]
    counts = (len(time) - onsets[:, None] - 3).clip(1)
    spread = np.maximum(noise, np.sqrt(others.clip(0) / counts) * ~before)
    sizes = np.minimum(np.abs(into), np.abs(out)) / spread / course.bar * (off & (into * out < 0))

    positive = ~(history <= 0).any(axis=1)[:, None] & (levels[:, None] > _CLEAR_OF_ZERO * noise)
    closed = _to_the_end(amounts == 0) & ~before & positive
    stuck = _stuck(paths, onsets)
    for at in ((sizes > 1) | closed | stuck).any(axis=1).nonzero()[0].tolist():
        row, onset = int(rows[at]), onsets[at]
        if closed[at].any():
            column = int(closed[at].argmax())
            gradual = not paths[at, column - 1] > levels[at] / 2
            doubt = bool(column == onset or gradual)
            yield Fault(row, time[closed[at]], "falls to zero", _GROSS, True, doubt)
        elif stuck[at].any():
            yield Fault(
                row, time[stuck[at]], "stops changing", 1.0, True, stuck[at].argmax() <= onset + 1
            )
        else:
            column = int(sizes[at].argmax())
            verb = "spikes" if into[at, column] > 0 else "dips"
            doubt = bool(column == onset or (column == time[-1] and column == onset + 1))
            yield Fault(row, time[[column]], verb, max(sizes[at, column], _GROSS), True, doubt)


def _unless_shared(faults: list[Fault], onsets: Index, treated: int, end: int) -> list[Fault]:
    """What most treated units do at once, or as long after their start, is their effect.

    A lone treated unit has none to compare with, so only a cell that it returns from is a fault.
    """
    own = [fault for fault in faults if fault.treated]
    dates = Counter((fault.kind, fault.columns[0]) for fault in own)
    lags = Counter((fault.kind, fault.columns[0] - onsets[fault.row]) for fault in own)
    judged = [fault for fault in faults if not fault.treated]
    for fault in own:
        column = fault.columns[0]
        lag = column - onsets[fault.row]
        alike = max(dates[fault.kind, column], lags[fault.kind, lag])
        if lag >= 0 and alike > 1 and 2 * alike > treated:
            continue
        lasts = treated == 1 and fault.columns[-1] == end - 1
        judged.append(
            fault._replace(ambiguous=fault.ambiguous or lasts or (lag >= 0 and alike > 1))
        )
    return judged
