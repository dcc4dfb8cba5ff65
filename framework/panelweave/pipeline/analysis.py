"""The steps of a fit, in order: read, screen, prepare, fit, estimate, infer and check."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

from panelweave.core.panel import Panel
from panelweave.core.parallel import single_threaded
from panelweave.data.reading import read_panel
from panelweave.estimands.interface import Estimand, request_for
from panelweave.estimands.target import Target
from panelweave.methods.interface import Method
from panelweave.pipeline.config import Config
from panelweave.pipeline.inference import Analysis as Analysis
from panelweave.pipeline.inference import infer as infer
from panelweave.pipeline.inference import rescaled as rescaled
from panelweave.pipeline.screening import recalling, screen
from panelweave.pipeline.stages import staged
from panelweave.resampling.fit import Alternative, Fit
from panelweave.variances.interface import VarianceEstimator, VarianceTrait

_CELLS_WORTH_THREADS = 1_000_000

Checked = TypeVar("Checked")
ExtraTargets = Callable[[Fit, Sequence[Target], VarianceEstimator], list[Target]]


def run_steps(
    source: str | Path | Mapping[str, Any],
    data: Any,
    *,
    extra_targets: ExtraTargets,
    check: Callable[[Config, Analysis], Checked],
) -> Checked:
    """From a config, and any data given beside it, to a checked result."""
    # Read: the config's names become parts, and the file or frame becomes a Panel.
    config = Config.of(source, data)
    estimands = config.chosen_estimands()
    columns = tuple(dict.fromkeys(name for asked in estimands for name in asked.unit_columns()))
    panel = data if isinstance(data, Panel) else read_panel(data, config.data, columns)

    analysis = analyse(
        panel,
        config.method,
        estimands,
        config.variance,
        level=config.level,
        alternative=config.alternative,
        seed=config.seed,
        jobs=config.jobs,
        progress=True,
        extra_targets=extra_targets,
    )

    # Check: the diagnostics look at the fit, and it becomes the tables of a Result.
    return check(config if data is None else config.without_path(), analysis)


def analyse(
    panel: Panel,
    method: Method,
    estimands: Sequence[Estimand],
    variance: VarianceEstimator,
    *,
    level: float = 0.95,
    alternative: Alternative = "two-sided",
    seed: int = 0,
    jobs: int = 1,
    diagnose: bool = True,
    progress: bool = False,
    extra_targets: ExtraTargets | None = None,
) -> Analysis:
    """From a panel to estimates with intervals. Studies and checks run these steps too."""
    request = request_for(estimands, diagnose)
    method = method.serving(request)

    # Screen: refuse what cannot work, and drop the units that cannot be used.
    panel = screen(panel, method, estimands, variance)

    # Prepare: settle how refits fill holes, and fit in stages if treatment ends or is anticipated.
    method = staged(with_refill(method, panel, variance), panel, estimands)

    threads = single_threaded() if panel.outcomes.size < _CELLS_WORTH_THREADS else nullcontext()
    with threads, recalling(panel.notes):
        # Fit: calling a method projects out covariates, fills holes, fits and forecasts.
        counterfactual = method(panel, request)
        fit = Fit(method, panel, request, counterfactual, level, seed, jobs, progress, alternative)

        # Estimate: each estimand averages the cells that it is about.
        targets = [Target.of(estimand, panel, counterfactual) for estimand in estimands]
        targets += extra_targets(fit, targets, variance) if extra_targets else []

        # Infer: the variance repeats the fit on placebos or resamples, or applies its formula.
        return infer(fit, targets, variance).asked_for(len(estimands))


def with_refill(method: Method, panel: Panel, variance: VarianceEstimator) -> Method:
    """The method, with the way of filling holes in refits that suits the variance.

    Published tables rest on the classical variances, so those fill each refit afresh.
    """
    undecided = not panel.complete and method.missing == "impute" and method.refill is None
    if undecided and VarianceTrait.SCALED in variance.traits():
        return method.model_copy(update={"refill": "updated"})
    return method
