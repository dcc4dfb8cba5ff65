"""The methods that `compare` tries when none are listed: those that apply, and are quick."""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs

from panelweave.config import Config
from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.core.progress import progress_bar
from panelweave.estimands.averages import Att
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry
from panelweave.parts.weight_learner import LearnerTrait, WeightLearner
from panelweave.pipeline.screening import require_applicable
from panelweave.studies.config import DEFAULT_BUDGET, CompareConfig
from panelweave.studies.entries import DesignEntry, MethodEntry, Skipped
from panelweave.studies.pilot import pilot
from panelweave.variances.interface import VarianceEstimator

_LEAST_SECONDS = 30.0
"""So much time is allowed by default, so that little is left out on a small panel."""
_PLANNED_SHARE = 0.8
"""The rest of the budget is for the pilot's errors."""
_LARGEST_SHARE = 0.25
"""The most of the budget that one entry may take, or the pilot of the intervals."""
_REAL_FIT_IN_BACKTESTS = 8
"""The real fit's interval has up to ten times the refits of a backtest's, in larger batches."""


def default_methods(panel: Panel) -> tuple[list[dict[str, Any]], list[str]]:
    """Entries for all methods and mixes that apply to a panel, and a warning for the rest."""
    entries: list[dict[str, Any]] = []
    refusals: dict[str, str] = {}
    known = registry.of("method")
    for name, part in known.items():
        preset = any(other is not part and issubclass(part, other) for other in known.values())
        mixes: Iterable[dict[str, Any]] = vars(part).get("compared", () if preset else _swaps(part))
        for options in [dict[str, Any](), *mixes] if not needs_options(part) else []:
            label = "+".join([name, *(_word(key, value) for key, value in options.items())])
            try:
                method = Method.build({"name": name, **options})
                if MethodTrait.EFFECTS in method.traits():
                    require_applicable(panel, method, [Att()])
                    entries.append({"label": label, "name": name, **options})
            except PanelweaveError as refusal:
                refusals.setdefault(name, f"{label}: {refusal}")
    if not entries:
        raise PanelweaveError(
            "No method applies to this data with its default options; list `methods` with options "
            f"that do. {next(iter(refusals.values()), '')}"
        )
    return entries, [
        Note("not_compared", f"Not compared, {reason}") for reason in refusals.values()
    ]


def _swaps(part: Any) -> Iterator[dict[str, Any]]:
    """The first slot for weights, filled with each other learner that looks at the outcomes."""
    slots = [key for key, interface in part.slots().items() if interface is WeightLearner]
    for key in slots[:1]:
        default = part.model_fields[key].default
        for name, learner in registry.of(WeightLearner.kind).items():
            if (
                name != default
                and not learner.offers & {LearnerTrait.PRESET, LearnerTrait.PERIODS}
                and not needs_options(learner)
            ):
                yield {key: name}


def _word(key: str, value: Any) -> str:
    value = value.get("name", key) if isinstance(value, dict) else value
    return value if isinstance(value, str) else f"{key}={value}"


def within_budget(
    methods: Sequence[MethodEntry],
    shortened: Sequence[MethodEntry],
    designs: tuple[DesignEntry, DesignEntry],
    backtests: int,
    config: CompareConfig,
) -> tuple[list[MethodEntry], list[Skipped]]:
    """The methods that fit the time budget, taking the quickest first, and those left out.

    `shortened` are the same entries with the fewer refits of a backtest. `designs` are the
    backtests and the observed data.
    """
    (backtest, observed), start = designs, time.perf_counter()

    def seconds(design: DesignEntry, entry: MethodEntry, *, intervals: bool) -> float:
        return float(pilot(design, [entry], config, intervals=intervals, quick=True)[1][0])

    with progress_bar("methods timed", 2 * len(methods), True) as advance:
        fits = []
        for entry in shortened:
            fits.append(seconds(backtest, entry, intervals=False))
            advance(1)
        # The default method of a fit sets the budget, or else the quickest that applies.
        default = Config.model_fields["method"].default
        order = sorted(
            range(len(methods)),
            key=lambda place: (methods[place].heading.label != default, fits[place]),
        )
        usual_fit = attrs.evolve(methods[order[0]], variance=VarianceEstimator.build("auto"))
        unit = seconds(observed, usual_fit, intervals=True)
        usual = max(DEFAULT_BUDGET * unit, _LEAST_SECONDS)
        budget = _PLANNED_SHARE * (config.budget * unit if config.budget else usual)
        intervals = min(config.intervals or backtests, backtests)
        costs: dict[int, float] = {}
        # Timing the slow fits may have taken long, which must not count against the quick ones.
        intervals_start = time.perf_counter()
        for place in order:
            spent = max(time.perf_counter() - intervals_start, backtests * fits[place])
            if not costs or spent < budget * _LARGEST_SHARE:
                once = seconds(backtest, shortened[place], intervals=True)
                plain = (backtests - intervals) * fits[place]
                costs[place] = plain + (intervals + _REAL_FIT_IN_BACKTESTS) * once
            advance(1)
    kept, left = {order[0]}, budget - costs.pop(order[0]) - (time.perf_counter() - start)
    for place in sorted(costs, key=costs.__getitem__):
        if costs[place] <= min(left, budget * _LARGEST_SHARE):
            kept.add(place)
            left -= costs[place]
    reason = "too slow here, by a timed pilot. List it in `methods`, or raise `budget`."
    return (
        [entry for place, entry in enumerate(methods) if place in kept],
        [
            Skipped(None, entry.heading.label, reason)
            for place, entry in enumerate(methods)
            if place not in kept
        ],
    )
