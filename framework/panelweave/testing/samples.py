"""The small panels and problems that the checks run on."""

from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.labels import Labels
from panelweave.core.panel import Panel
from panelweave.core.weights import Characteristics, WeightProblem
from panelweave.numerics.arrays import Floats, Index

UNITS, PERIODS, EFFECT = 24, 30, 2.0
ORDER = np.arange(UNITS)
SHUFFLED = np.random.default_rng(1).permutation(UNITS)


def noise(*shape: int) -> Floats:
    """Standard normal numbers, the same on every call."""
    return np.random.default_rng(shape).normal(size=shape)


def sample_panel(adoption: tuple[int, ...] = (24, 24, 24, 26, 26, 26), layers: int = 1) -> Panel:
    """The checks' panel: units u0 to u23 over periods 0 to 29, the first few of them treated.

    It has rank 3 plus noise, an effect of 2, and a unit-level column `score` of +1 and -1.

    Parameters
    ----------
    adoption
        The first treated period of each treated unit.
    layers
        How many outcomes.

    Examples
    --------
    >>> sample_panel((20, 25)).pattern.treated.tolist()
    [0, 1]
    """
    rng = np.random.default_rng(0)
    steps = np.arange(PERIODS)
    phases: Floats = np.array([steps / 3, steps / 5])
    factors = rng.normal(size=(2, PERIODS)) + np.sin(phases)
    signal = 10 + rng.normal(size=(UNITS, 2)) @ rng.normal(1, 1, (layers, 2, 2)) @ factors
    starts = np.full(UNITS, PERIODS)
    starts[: len(adoption)] = adoption
    treated = np.arange(PERIODS) >= starts[:, None]
    labels = Labels(
        np.array([f"u{number}" for number in ORDER], object),
        Calendar.counting(PERIODS),
        outcomes=tuple(f"outcome{layer}" for layer in range(layers)),
        attributes={"score": np.resize([1, -1], UNITS)},
    )
    outcomes = signal + 0.1 * rng.normal(size=signal.shape) + EFFECT * treated
    return Panel.of(outcomes, treated, labels)


def with_role(panel: Panel, role: str, values: Floats) -> Panel:
    """The panel with (N, P) `baseline` or `predictors`, or (P, N, T) `covariates`."""
    count = len(values) if role == "covariates" else values.shape[1]
    names: Any = {role: tuple(f"{role}{number}" for number in range(count))}
    pattern = attrs.evolve(panel.pattern, labels=attrs.evolve(panel.labels, **names))
    arrays: Any = {role: values}
    return attrs.evolve(panel, pattern=pattern, **arrays)


def with_holes(panel: Panel) -> Panel:
    """The panel with one untreated cell in twenty-five missing."""
    missing = (noise(*panel.y.shape) > 1.75) & panel.pattern.untreated()
    return panel.with_outcomes(np.where(missing, np.nan, panel.outcomes))


def with_spells(panel: Panel, *spells: tuple[int, int]) -> Panel:
    """An untreated panel with its first three units treated in some ranges of periods."""
    treated = np.zeros(panel.y.shape, bool)
    for start, stop in spells:
        treated[:3, start:stop] = True
    return panel.with_outcomes(panel.outcomes + EFFECT * treated).with_arms(treated)


def weight_problem(order: Index = ORDER, **asked: Any) -> WeightProblem:
    """Three targets that are near mixtures of the donors, with the donors in some order."""
    panel = sample_panel(())

    def mixed(values: Floats) -> Floats:
        return 0.6 * values[:3] + 0.4 * values[3:6]

    traits = noise(UNITS, 2)
    characteristics = Characteristics(("a", "b"), traits[order], mixed(traits) + 0.05)
    given = {"baseline": characteristics, "predictors": characteristics, "ids": order, **asked}
    donors, targets = panel.y[order].T.copy(), mixed(panel.y).T + 0.05
    return WeightProblem(donors, targets, noise=0.1, names=panel.labels.units, **given)
