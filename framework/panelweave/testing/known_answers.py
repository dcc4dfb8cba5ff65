"""Panels whose effect is known, and the verdict on a method's answer to each."""

from typing import Literal

import attrs
import numpy as np

from panelweave.api import Spec, fit
from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats

UNITS, PERIODS, EFFECT = 40, 20, 2.0
_TOGETHER, _STAGGERED, _EARLY = (15,) * 5, (12, 12, 14, 14, 16, 16), (4,) * 5
MODELS = (MethodTrait.ADDITIVE, MethodTrait.LOW_RANK, MethodTrait.MIXTURES)

Verdict = Literal["right", "refused", "warned", "wrong"]


@attrs.frozen(eq=False)
class KnownAnswer:
    """A panel with a mean `effect`, which a method that offers any of `models` must find.

    Even such a method may refuse, or warn, in a message that holds the words `excuse`. A warning
    counts if it holds the word "unreliable".
    """

    name: str
    panel: Panel
    models: frozenset[str]
    tolerance: float
    excuse: str | None = None
    effect: float = EFFECT

    def verdict(self, method: Spec | Method) -> tuple[Verdict, str]:
        """What the method does here, and the estimate or the words that show it."""
        try:
            result = fit(self.panel, method=method, variance="none", estimands="att")
        except PanelweaveError as refusal:
            return "refused", str(refusal)
        text = f"{result.att:.3f} for an effect of {self.effect:g}."
        if doubts := [warning for warning in result.warnings if "unreliable" in warning]:
            return "warned", " ".join([text, *doubts])
        return "right" if abs(result.att - self.effect) <= self.tolerance else "wrong", text


def known_answers(seed: int = 0) -> list[KnownAnswer]:
    """The battery: 40 units over 20 periods, the first five or six with an effect of 2."""
    rng, time = np.random.default_rng(seed), np.arange(PERIODS)
    levels = 10 + 3 * rng.normal(size=(UNITS, 1))
    additive = levels + rng.normal(0, 0.5, PERIODS).cumsum()
    loadings, factors = rng.normal(size=(UNITS, 3)), rng.normal(size=(3, PERIODS))
    # The treated differ from the donors in a way that comes to matter, so trends are not parallel.
    loadings[:6, 0] += 1
    factors[0] += time / 5
    low_rank = loadings @ factors
    mixed = np.vstack([rng.dirichlet(np.full(UNITS - 6, 0.2), 6) @ low_rank[6:], low_rank[6:]])
    noise, holes = 0.1 * rng.normal(size=additive.shape), rng.random(additive.shape) < 0.05

    def case(
        name: str, y: Floats, dates: tuple[int, ...], *models: str, noisy: bool = False
    ) -> KnownAnswer:
        treated = time >= np.append(dates, [PERIODS] * (UNITS - len(dates)))[:, None]
        y, excuse = y + noisy * noise + EFFECT * treated, None
        if name.endswith("holes"):
            y, excuse = np.where(holes & ~treated, np.nan, y), "accepts holes"
        elif dates == _EARLY:
            excuse = "too short"
        tolerance = 0.25 if noisy else 0.1
        return KnownAnswer(name, Panel.of(y, treated), frozenset(models), tolerance, excuse)

    either = MethodTrait.ADDITIVE, MethodTrait.LOW_RANK
    return [
        case("additive", additive, _TOGETHER, *either, noisy=True),
        case("additive_staggered", additive, _STAGGERED, *either, noisy=True),
        case("additive_holes", additive, _TOGETHER, *either, noisy=True),
        case("additive_short", additive, _EARLY, MethodTrait.ADDITIVE, noisy=True),
        # No earlier period shows this shock, so a model that learns its factors there may miss it.
        case("common_shock", levels + (time >= 15), _TOGETHER, MethodTrait.ADDITIVE, noisy=True),
        case("mixture", mixed, _TOGETHER, MethodTrait.MIXTURES, MethodTrait.LOW_RANK),
        case("low_rank", low_rank, _TOGETHER, MethodTrait.LOW_RANK),
        case("low_rank_staggered", low_rank, _STAGGERED, MethodTrait.LOW_RANK),
        case("low_rank_holes", low_rank, _TOGETHER, MethodTrait.LOW_RANK),
        case("low_rank_short", low_rank, _EARLY),
    ]


def check_known_answers(method: Spec | Method, seed: int = 0) -> dict[str, Verdict]:
    """Each panel's verdict, or an AssertionError with those that are not allowed.

    A wrong number without a warning is never allowed. Where the method's traits say that its
    model covers the panel, neither is a warning or a refusal. At least one answer must be right.
    """
    built = Method.build(method)
    verdicts: dict[str, Verdict] = {}
    failures = []
    for case in known_answers(seed):
        verdicts[case.name], text = case.verdict(built)
        covering = ", ".join(sorted(case.models & built.traits()))
        excused = case.excuse is not None and case.excuse in text
        if verdicts[case.name] == "wrong":
            failures.append(f"{case.name}: {text} There is no warning.")
        elif covering and verdicts[case.name] != "right" and not excused:
            failures.append(f"{case.name}, which its model ({covering}) covers: {text}")
    if "right" not in verdicts.values():
        failures.append("It gives none of them: it warns or refuses on every panel.")
    if failures:
        raise AssertionError("\n".join([f"{built.name!r} misses known answers:", *failures]))
    return verdicts
