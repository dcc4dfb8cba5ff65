"""Least-squares factors of a matrix with holes, at a given rank or at the one a rule chooses.

Throughout, `values` is zero at the holes and `seen` is the mask as floats.
"""

import attrs
import numpy as np

from panelweave import Note, Subspace, choose_rank
from panelweave.toolkit import Completion, Floats, alternate, rule_name, short_side, truncate
from panelweave_focus.pairwise import pairwise

UNCONVERGED = Note(
    "not_converged",
    "alternating least squares stopped short of convergence; a lower `rank` may settle",
)
TOLERANCE = 3e-4
MOST_SWEEPS = 500
_ROUGH = 1e-2


def refine(
    values: Floats, seen: Floats, rule: int | str, **offsets: bool
) -> tuple[Subspace, Completion]:
    """The subspace, and the fit with any `levels` or `effects` that `offsets` ask for."""
    fit, spectrum, notes = rough_fit(values, seen, rule, **offsets)
    if len(fit.values):
        fit = alternate(values, seen, fit, tolerance=TOLERANCE, sweeps=MOST_SWEEPS, **offsets)
        notes += () if fit.converged else (UNCONVERGED,)
    return as_subspace(fit, spectrum, rule, notes), fit


def converged(subspace: Subspace) -> bool:
    """Whether no warning says that the subspace's solver stopped early."""
    return all(Note.of(note).code != UNCONVERGED.code for note in subspace.notes)


def as_subspace(
    fit: Completion, spectrum: Floats, rule: int | str, notes: tuple[str, ...]
) -> Subspace:
    """A fit as a Subspace, without the factors that hold only rounding."""
    kept = fit.values > 1e-7 * fit.values[:1].sum()
    factors = fit.left[:, kept], fit.values[kept], fit.right[:, kept]
    return Subspace(*factors, spectrum, rule_name(rule), notes)


def supported_rank(seen: Floats) -> int:
    """The largest rank that has no more parameters than there are cells."""
    sides = int(seen.any(axis=0).sum() + seen.any(axis=1).sum())
    return max(int((sides - max(sides**2 - 4 * seen.sum(), 0) ** 0.5) / 2), 1)


def rough_fit(
    values: Floats, seen: Floats, rule: int | str, **offsets: bool
) -> tuple[Completion, Floats, tuple[str, ...]]:
    """A start at the right rank, the spectrum that the choice saw, and any warning.

    Empty holes would pass for noise or for factors, and filled ones confirm whatever filled
    them. So the rank grows from below, and the rule judges the matrix as filled so far.
    """
    most, wide = supported_rank(seen), values.shape[1] > values.shape[0]
    if isinstance(rule, int):
        return *pairwise(values, seen, min(rule, most), wide), ()
    spectrum, empty = short_side(values)[0], 1 - float(seen.mean())
    fit = pairwise(values, seen, min(_next_rank(rule, spectrum, values, 0, empty), most), wide)[0]
    while rank := len(fit.values):
        fit = alternate(values, seen, fit, tolerance=_ROUGH, sweeps=300, **offsets)
        filled = _filled(values, seen, fit)
        spectrum, vectors = short_side(filled)
        wanted = _next_rank(rule, spectrum, filled, rank, empty)
        if wanted > rank == most:
            text = f"the rule {rule!r} wants a rank above {most}, which the cells cannot support"
            return fit, spectrum, (Note("rank_capped", text),)
        if wanted != rank:
            left, strengths, right = truncate(filled, spectrum, vectors, min(wanted, most))
            fit = attrs.evolve(fit, left=left, values=strengths, right=right)
        if wanted <= rank:
            break
    return fit, spectrum, ()


def _filled(values: Floats, seen: Floats, fit: Completion) -> Floats:
    """The observed cells less the offsets, and the factors' part in the holes."""
    filled: Floats = (fit.left * fit.values) @ fit.right.T
    known = seen > 0
    np.subtract(values, fit.rows[:, None], out=filled, where=known)
    if fit.columns.any():
        np.subtract(filled, fit.columns, out=filled, where=known)
    return filled


def _next_rank(rule: str, spectrum: Floats, matrix: Floats, rank: int, empty: float) -> int:
    """Towards the rule's choice, by one factor and by all that holes cannot have made up.

    Whatever is not yet fitted echoes in the `empty` share of the cells: as noise if they are
    scattered, and as weaker copies of itself if they form blocks.
    """
    rest = spectrum[rank:]
    if not len(rest) or rest[0] <= 1e-7 * spectrum[0]:
        return rank
    scatter = 2 * empty**0.5 * np.linalg.norm(rest) * sum(side**-0.5 for side in matrix.shape)
    clear = int((rest > max(0.6 * rest[0], scatter)).sum())
    return min(choose_rank(rule, spectrum, matrix), rank + max(clear, 1))
