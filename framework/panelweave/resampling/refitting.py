"""Repeats a fit on many resamples, in batches where the method can."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.parallel import in_order
from panelweave.core.progress import progress_bar
from panelweave.core.resample import Resample
from panelweave.estimands.target import Target
from panelweave.numerics.arrays import Floats
from panelweave.numerics.budget import batch_size
from panelweave.resampling.batching import is_plain
from panelweave.resampling.fit import Fit

MOST_REFITS = 100_000
"""The limit on every option that counts refits."""
_LARGEST_BATCH = 100
_SMALL_BATCH = 10
"""For a method that gains little from batches, so that workers share the refits evenly."""
_CELLS_BETWEEN_REPORTS = 40_000_000
"""Progress is counted when a batch ends, so one with many blocks must be short."""

type Refit = tuple[Floats, bool, str]
"""The targets' rows, whether the method converged, and its reason if it refused."""


def _refits_per_batch(fit: Fit) -> int:
    """As many as the memory budget holds. It ignores `jobs`, which must not change the rounding."""
    panel = fit.panel
    # Resamples share a plain panel's rows, so a method copies only a part of them for each.
    data = panel.y.size // 5 if is_plain(panel) else panel.y.size
    answer = sum(patch.left.size + patch.right.size for patch in fit.counterfactual.patches)
    work = panel.y.size * max(len(fit.counterfactual.patches), 1)
    most = min(max(_CELLS_BETWEEN_REPORTS // work, _SMALL_BATCH), _LARGEST_BATCH)
    return min(batch_size(max(data, answer // 5)), most if fit.batches else _SMALL_BATCH)


def refit_all(
    fit: Fit,
    targets: Sequence[Target],
    draw: Callable[[int], Resample | Panel],
    count: int,
    title: str,
) -> tuple[list[Floats], list[str]]:
    """Repeat a fit on many resamples, on `fit.jobs` workers and with its progress reported.

    Parameters
    ----------
    fit, targets
        The first fit, and the estimands to evaluate in each refit.
    draw
        Gives the resample with a number. Those that are a `Resample` are batched if the method can.
    count
        How many refits to run.
    title
        What progress reports and warnings call them.

    Returns
    -------
    estimates : list of ndarray
        Each target's (count, rows) estimates, NaN where a refit failed.
    notes : list of str
        Warnings about refits that failed or did not converge.
    """
    widths = [len(target.keys) for target in targets]

    def one(drawn: Resample | Panel) -> Refit:
        try:
            panel = drawn.of(fit.panel) if isinstance(drawn, Resample) else drawn
            return *fit.repeat(panel, targets), ""
        except PanelweaveError as refusal:
            return np.full(sum(widths), np.nan), True, str(refusal)

    def together(drawn: list[Resample | Panel]) -> Iterable[Refit]:
        resamples = [resample for resample in drawn if isinstance(resample, Resample)]
        with suppress(PanelweaveError):
            if resamples and (batched := fit.repeat_together(resamples, targets)):
                # Only a refit of its own can say why a resample was refused.
                return [
                    one(resample) if np.isnan(rows).all() else (rows, converged, "")
                    for resample, rows, converged in zip(drawn, *batched, strict=True)
                ]
        return map(one, drawn)

    size, runs = _refits_per_batch(fit), list[Refit]()

    def batch(number: int) -> Iterable[Refit]:
        return together([draw(at) for at in range(number * size, min((number + 1) * size, count))])

    with progress_bar(title, count, fit.progress) as advance:
        for run in in_order(batch, -(-count // size), fit.jobs):
            runs.append(run)
            advance(1)
    notes = []
    if failures := [reason for *_, reason in runs if reason]:
        notes.append(
            f"{len(failures)} of {count} {title} refits failed and were left out. The first: "
            + failures[0]
        )
    if unsettled := sum(not converged for _, converged, _ in runs):
        notes.append(f"{unsettled} of {count} {title} refits stopped short of convergence.")
    return np.hsplit(np.array([rows for rows, *_ in runs]), np.cumsum(widths)[:-1]), notes
