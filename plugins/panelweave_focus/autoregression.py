"""Vector autoregressions by least squares (equation 11), with their forecasts' errors."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.core.forecaster import interpolated
from panelweave.numerics.arrays import Floats, Index


@attrs.frozen(eq=False)
class Equation:
    """One regression of r series on q regressors. `root @ root.T` inverts their Gram matrix."""

    coefficients: Floats
    root: Floats
    residuals: Floats

    @classmethod
    def fit(cls, design: Floats, targets: Floats) -> "Equation":
        left, values, right = np.linalg.svd(design, full_matrices=False)
        kept = values > 1e-8 * values[0]
        root = right[kept].T / values[kept]
        coefficients = root @ (left[:, kept].T @ targets)
        return cls(coefficients, root, targets - design @ coefficients)

    @property
    def degrees(self) -> int:
        return int(len(self.residuals) - self.root.shape[1])

    @property
    def shock_root(self) -> Floats:
        """`shock_root @ shock_root.T` is the innovations' covariance."""
        root: Floats = np.linalg.qr(self.residuals, mode="r").T / np.sqrt(self.degrees)
        return root

    def criteria(self) -> tuple[float, float]:
        """AIC with the small-sample correction of Hurvich and Tsai, and BIC."""
        (rows, width), terms = self.residuals.shape, len(self.coefficients)
        moments = self.residuals.T @ self.residuals / rows + 1e-12 * np.eye(width)
        misfit = rows * np.linalg.slogdet(moments)[1]
        count = width * (terms + (width + 1) / 2)
        correction = rows / max(rows - terms - width - 1, 1e-3)
        return misfit + 2 * count * correction, misfit + np.log(rows) * count


def complete_rows(series: Floats, order: int) -> Index:
    """The rows that are known, along with the `order` rows before them."""
    unknown = np.concatenate([[0], np.isnan(series[:, 0]).cumsum()])
    return (unknown[order + 1 :] == unknown[: -order - 1]).nonzero()[0] + order


@attrs.frozen(eq=False)
class Autoregression:
    """Row t follows `equations[t % len(equations)]`, on its lags and then on intercepts.

    Row t has the intercept `t % intercepts`: none, one, or one for each place in a cycle.
    """

    order: int
    intercepts: int
    equations: tuple[Equation, ...]

    @classmethod
    def fit(
        cls, series: Floats, rows: Index, order: int, intercepts: int, period: int = 1
    ) -> "Autoregression":
        lags = [series[rows - lag] for lag in range(1, order + 1)]
        design = np.hstack([*lags, rows[:, None] % max(intercepts, 1) == np.arange(intercepts)])
        phases = (rows % period == phase for phase in range(period))
        return cls(
            order, intercepts, tuple(Equation.fit(design[at], series[rows[at]]) for at in phases)
        )

    def _regressors(self, state: Floats, row: int) -> Floats:
        return np.append(state, row % max(self.intercepts, 1) == np.arange(self.intercepts))

    def _companions(self) -> list[Floats]:
        """For each equation, the matrix that moves the stacked lags one step on."""
        width = self.equations[0].residuals.shape[1]
        size = width * self.order
        shift = np.eye(size - width, size)
        return [np.vstack([each.coefficients[:size].T, shift]) for each in self.equations]

    def radius(self) -> float:
        """The largest root's modulus, per step. From 1 up, shocks never die out."""
        first, *others = self._companions()
        for each in others:
            first = each @ first
        return float(np.abs(np.linalg.eigvals(first)).max() ** (1 / len(self.equations)))

    def run(self, start: Floats, row: int, shocks: Floats) -> Floats:
        """The path from `row` on, after the rows `start`, under (steps, r) shocks."""
        path = np.vstack([start[-self.order :], shocks])
        for step in range(len(shocks)):
            equation = self.equations[(row + step) % len(self.equations)]
            state = path[step : step + self.order][::-1]
            path[step + self.order] += self._regressors(state, row + step) @ equation.coefficients
        return path[self.order :]

    def mean(self, series: Floats, horizon: int) -> Floats:
        """(horizon, r): the conditional mean after the series."""
        return self.run(interpolated(series), len(series), np.zeros((horizon, series.shape[1])))

    def project(self, series: Floats, horizon: int) -> pw.Forecast:
        """The forecast, with the delta method of lemma B.1 carried along step by step."""
        width, order, period = series.shape[1], self.order, len(self.equations)
        path = np.vstack([interpolated(series)[-order:], self.mean(series, horizon)])
        moves, shocks = self._companions(), [each.shock_root for each in self.equations]
        sizes = [e.root.shape[1] * s.shape[1] for e, s in zip(self.equations, shocks, strict=True)]
        ends = np.cumsum([0, *sizes])
        # The stacked lags' derivatives: in their start, and in coefficients scaled to unit error.
        by_start, by_error = np.eye(order * width), np.zeros((order * width, ends[-1]))
        spread = np.zeros_like(by_start)
        covariance, estimation = np.empty((2, horizon, width, width))
        sensitivity = np.empty((horizon, width, order, width))
        for step in range(horizon):
            phase = (row := len(series) + step) % period
            move, shock = moves[phase], shocks[phase]
            lever = self._regressors(path[step : step + order][::-1], row)
            by_start, by_error, spread = move @ by_start, move @ by_error, move @ spread @ move.T
            own = slice(ends[phase], ends[phase + 1])
            by_error[:width, own] += np.kron(shock, lever @ self.equations[phase].root)
            spread[:width, :width] += shock @ shock.T
            covariance[step] = spread[:width, :width]
            estimation[step] = by_error[:width] @ by_error[:width].T
            sensitivity[step] = by_start[:width].reshape(width, order, width)
        degrees = min(each.degrees for each in self.equations)
        return pw.Forecast(path[order:], covariance, (), estimation, sensitivity, degrees)
