"""Forecasters without a trend: autoregressions, and the last value."""

from typing import Annotated, Any, Literal, Protocol, runtime_checkable

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats
from panelweave_focus.autoregression import Autoregression, complete_rows

Order = Annotated[int, pydantic.Field(ge=1, le=1000, strict=True)]
_MOST_LAGS = 8


def _intercept() -> Any:
    text = "Fit an intercept; by default, only to a series that has been centred."
    return pydantic.Field("auto", description=text)


def _has_intercept(option: bool | str, series: Floats) -> bool:
    """A mean of exactly zero was estimated and removed, and the intercept counts that error."""
    if option != "auto":
        return bool(option)
    return bool((np.abs(np.nanmean(series, axis=0)) <= 1e-9 * np.nanstd(series, axis=0)).all())


def _too_short(
    name: str, series: Floats, available: int, needed: int, remedy: str
) -> pw.PanelweaveError:
    return pw.PanelweaveError(
        f"The forecaster {name!r} needs {needed} consecutive steps to learn from at rank "
        f"{series.shape[1]}, and has {available}. Lower `rank`{remedy}, or use `last_value`."
    )


def no_cycle(what: str) -> pw.PanelweaveError:
    return pw.PanelweaveError(
        f"{what} needs a cycle, and the periods imply none. Set `method.cycle`, such as 7 for days."
    )


def _projected(model: Autoregression, series: Floats, horizon: int) -> pw.Forecast:
    """The forecast with its facts and its warning."""
    radius = model.radius()
    explosive = f"explosive dynamics (largest root {radius:.3f})"
    if horizon * np.log10(max(radius, 1.0)) > 50:
        raise pw.PanelweaveError(f"With {explosive} the forecasts overflow. Shorten `horizon`.")
    note = pw.Note(
        "unreliable_explosive",
        f"the factors have {explosive}, so forecasts grow without bound and intervals are "
        "unreliable; the forecasters `blend` and `spline_trend` suit a trend",
    )
    cycle = max(model.intercepts, len(model.equations))
    facts = {"order": model.order, "cycle": cycle if cycle > 1 else None, "largest_root": radius}
    notes = (note,) if radius > 1 + 1e-6 else ()
    return attrs.evolve(model.project(series, horizon), notes=notes, facts=facts)


class Var(pw.Forecaster):
    """A vector autoregression, with an intercept for each place in the cycle if that helps."""

    name = "var"
    offers = frozenset({pw.ForecasterTrait.GAPS, pw.ForecasterTrait.LINEARISED})

    order: Order | Literal["aic", "bic"] = pydantic.Field(
        "bic", description="The number of lags, or the criterion that chooses among 1 to 8."
    )
    seasonal: bool | Literal["auto"] = pydantic.Field(
        "auto", description="Fit an intercept for each place in the cycle; by default, by AIC."
    )
    intercept: bool | Literal["auto"] = _intercept()

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        model, rivals = self.choose(series, cycle)
        forecast = _projected(model, series, horizon)
        assert forecast.estimation is not None
        # The choice of model is uncertain too, so its rivals' forecasts count as error.
        estimation = forecast.estimation
        for weight, rival in rivals:
            gap = rival.mean(series, horizon) - forecast.mean
            estimation = estimation + weight * gap[:, :, None] * gap[:, None, :]
        return attrs.evolve(forecast, estimation=estimation)

    def choose(
        self, series: Floats, cycle: int | None
    ) -> tuple[Autoregression, list[tuple[float, Autoregression]]]:
        """The model, and the other stable candidates that carry weight by BIC."""
        candidates = self._candidates(series, cycle)

        def fitted(order: int, intercepts: int) -> Autoregression:
            return Autoregression.fit(series, complete_rows(series, order), order, intercepts)

        if len(candidates) == 1:
            return fitted(*candidates[0]), []
        shared = complete_rows(series, max(order for order, _ in candidates))
        scaled = series / (np.sqrt(np.nanmean(series**2, axis=0)) + 1e-300)
        aic, bic = np.transpose(
            [
                Autoregression.fit(scaled, shared, *candidate).equations[0].criteria()
                for candidate in candidates
            ]
        )
        scores, intercepts_of = aic if self.order == "aic" else bic, np.array(candidates)[:, 1]
        finalists = [
            np.where(intercepts_of == count, scores, np.inf).argmin()
            for count in np.unique(intercepts_of)
        ]
        best, weights = finalists[aic[finalists].argmin()], np.exp((bic.min() - bic) / 2)
        rivals = [
            (float(weight), fitted(*candidates[place]))
            for place, weight in enumerate(weights / weights.sum())
            if place != best and weight > 0.01
        ]
        return fitted(*candidates[best]), [pair for pair in rivals if pair[1].radius() <= 1]

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.ForecasterTrait.SEASONAL} if self.seasonal is True else set())

    def _candidates(self, series: Floats, cycle: int | None) -> list[tuple[int, int]]:
        """Orders with their numbers of intercepts. Each extra needs ample rows to be judged on."""
        if self.seasonal is True and not cycle:
            raise no_cycle("`seasonal = true`")
        width, lowest = series.shape[1], self.order if isinstance(self.order, int) else 1
        plain = cycle if self.seasonal is True else int(_has_intercept(self.intercept, series))
        assert plain is not None
        rows = complete_rows(series, lowest)
        if len(rows) < (needed := lowest * width + plain + 2):
            raise _too_short(self.name, series, len(rows), needed, ", `order` or `cycle`")
        intercept_counts = [plain]
        if cycle and self.seasonal is not False:
            twice = 2 * cycle <= len(rows) and np.bincount(rows % cycle, minlength=cycle).min() >= 2
            if self.seasonal is True and not twice:
                raise pw.PanelweaveError(
                    f"`seasonal = true` needs each place in the cycle of {cycle} observed twice."
                )
            if twice and len(rows) > needed + width + cycle:
                intercept_counts = sorted({plain, cycle})
        orders = [lowest]
        for order in range(2, _MOST_LAGS + 1) if isinstance(self.order, str) else ():
            if len(complete_rows(series, order)) >= max(
                4 * order * width, 2.5 * intercept_counts[-1], 16
            ):
                orders.append(order)
        return [(order, intercepts) for order in orders for intercepts in intercept_counts]


@runtime_checkable
class Periodic(Protocol):
    """A forecaster whose periodic dynamics the bootstrap can simulate."""

    def periodic_model(self, series: Floats, cycle: int | None) -> Autoregression: ...


class PeriodicVar(pw.Forecaster):
    """A vector autoregression with its own coefficients for each place in the cycle."""

    name = "periodic_var"
    offers = frozenset({pw.ForecasterTrait.GAPS, pw.ForecasterTrait.LINEARISED})

    period: int | None = pydantic.Field(
        None, ge=1, le=10**6, description="The length of the cycle, if not the method's."
    )
    order: Order = pydantic.Field(1, description="The number of lags.")
    intercept: bool | Literal["auto"] = _intercept()

    def traits(self) -> frozenset[str]:
        return self.offers | (set() if self.period else {pw.ForecasterTrait.SEASONAL})

    def periodic_model(self, series: Floats, cycle: int | None) -> Autoregression:
        if (period := self.period or cycle) is None:
            raise no_cycle(f"The forecaster {self.name!r}")
        rows = complete_rows(series, self.order)
        intercepts = int(_has_intercept(self.intercept, series))
        needed = self.order * series.shape[1] + intercepts + 2
        if (fewest := int(np.bincount(rows % period, minlength=period).min())) < needed:
            remedy = " or the cycle, since these counts are for each place in it"
            raise _too_short(self.name, series, fewest, needed, remedy)
        return Autoregression.fit(series, rows, self.order, intercepts, period)

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        return _projected(self.periodic_model(series, cycle), series, horizon)


class LastValue(pw.Forecaster):
    """The last value, carried forward."""

    name = "last_value"
    offers = frozenset({pw.ForecasterTrait.SEPARATE})

    seasonal: bool = pydantic.Field(False, description="Repeat the last whole cycle instead.")

    def traits(self) -> frozenset[str]:
        return self.offers | ({pw.ForecasterTrait.SEASONAL} if self.seasonal else set())

    def forecast(self, series: Floats, horizon: int, cycle: int | None) -> pw.Forecast:
        if self.seasonal and not cycle:
            raise no_cycle("`seasonal = true`")
        span = cycle if self.seasonal and cycle else 1
        if span > len(series):
            raise pw.PanelweaveError(f"`seasonal = true` needs a whole cycle of {span} periods.")
        mean = series[np.arange(horizon) % span - span]
        return pw.Forecast(mean, facts={"cycle": cycle if self.seasonal else None})
