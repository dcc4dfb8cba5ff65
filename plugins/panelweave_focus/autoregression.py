"""Vector autoregressions by least squares (equation 11), with their forecasts' errors."""

import attrs
import numpy as np

import panelweave as pw
from panelweave.toolkit import Floats, Index, interpolated


@attrs.frozen(eq=False)
class Equation:
    """One regression of r series on q regressors. `root @ root.T` inverts their Gram matrix."""

    coefficients: Floats
    root: Floats
    residuals: Floats
    leverages: Floats

    @classmethod
    def fit(cls, design: Floats, targets: Floats) -> Equation:
        left, values, right = np.linalg.svd(design, full_matrices=False)
        kept = values > 1e-8 * values[0]
        root = right[kept].T / values[kept]
        coefficients = root @ (left[:, kept].T @ targets)
        return cls(coefficients, root, targets - design @ coefficients, (left[:, kept] ** 2).sum(1))

    @property
    def degrees(self) -> int:
        return int(len(self.residuals) - self.root.shape[1])

    @property
    def shock_root(self) -> Floats:
        """`shock_root @ shock_root.T` is the innovations' covariance."""
        root: Floats = np.asarray(np.linalg.qr(self.residuals, mode="r")).T
        return root / float(np.sqrt(self.degrees))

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
    return np.flatnonzero(unknown[order + 1 :] == unknown[: -order - 1]) + order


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
    ) -> Autoregression:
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
        return [np.vstack([equation.coefficients[:size].T, shift]) for equation in self.equations]

    def radius(self) -> float:
        """The largest root's modulus, per step. From 1 up, shocks never die out."""
        product, *others = self._companions()
        for companion in others:
            product = companion @ product
        return float(np.abs(np.linalg.eigvals(product)).max() ** (1 / len(self.equations)))

    def run(self, start: Floats, row: int, shocks: Floats) -> Floats:
        """The path from `row` on, after the rows `start`, under (steps, r) shocks."""
        path = np.vstack([start[-self.order :], shocks])
        for step in range(len(shocks)):
            terms = self.equations[(row + step) % len(self.equations)].coefficients
            state = path[step : step + self.order][::-1].ravel()
            level = terms[len(state) + (row + step) % self.intercepts] if self.intercepts else 0.0
            path[step + self.order] += state @ terms[: len(state)] + level
        return path[self.order :]

    def mean(self, series: Floats, horizon: int) -> Floats:
        """(horizon, r): the conditional mean after the series."""
        return self.run(interpolated(series), len(series), np.zeros((horizon, series.shape[1])))

    def project(self, series: Floats, horizon: int) -> pw.Forecast:
        """The forecast and its errors."""
        width, order = series.shape[1], self.order
        companions, shocks = (
            self._companions(),
            [equation.shock_root for equation in self.equations],
        )
        slopes, state_covariance = np.eye(order * width), np.zeros((order * width, order * width))
        covariance = np.empty((horizon, width, width))
        sensitivity = np.empty((horizon, width, order, width))
        for step in range(horizon):
            phase = (len(series) + step) % len(companions)
            slopes, state_covariance = (
                companions[phase] @ slopes,
                companions[phase] @ state_covariance @ companions[phase].T,
            )
            state_covariance[:width, :width] += shocks[phase] @ shocks[phase].T
            covariance[step] = state_covariance[:width, :width]
            sensitivity[step] = slopes[:width].reshape(width, order, width)
        degrees = min(equation.degrees for equation in self.equations)
        estimation = self._more_persistent(degrees).delta_method(series, horizon)
        mean = self.mean(series, horizon)
        misses = self.misses(series)
        return pw.Forecast(mean, covariance, (), estimation, sensitivity, degrees, misses=misses)

    def misses(self, series: Floats) -> Floats:
        """(T, r): each row's error when it is left out of the fit."""
        misses, rows = np.full(series.shape, np.nan), complete_rows(series, self.order)
        for phase, equation in enumerate(self.equations):
            free = np.where(equation.leverages < 1 - 1e-9, 1 - equation.leverages, np.nan)
            misses[rows[rows % len(self.equations) == phase]] = equation.residuals / free[:, None]
        return misses

    def _more_persistent(self, degrees: int) -> Autoregression:
        """With the roots half a standard error further out.

        Powers of a root are convex and its estimate is biased down, so slopes taken at the
        estimate itself give intervals that are too short after the first step. An intercept's
        symmetric error dilutes that, and a quarter is enough.
        """
        radius, width = self.radius(), self.equations[0].residuals.shape[1]
        share = 0.25 if self.intercepts else 0.5
        margin = min(share * np.sqrt(max(1 - radius**2, 0) / degrees), max(1 - radius, 0) / 2)
        growth = 1 + min(float(margin) / max(radius, 1e-9), 0.25)
        scales: Floats = np.ones((self.order * width + self.intercepts, 1))
        scales[: self.order * width, 0] = np.cumprod([growth] * self.order).repeat(width)
        moved = (
            attrs.evolve(equation, coefficients=equation.coefficients * scales)
            for equation in self.equations
        )
        return attrs.evolve(self, equations=tuple(moved))

    def delta_method(self, series: Floats, horizon: int) -> Floats:
        """(horizon, r, r): the covariance of lemma B.1, carried along step by step."""
        width, order = series.shape[1], self.order
        path = np.vstack([interpolated(series)[-order:], self.mean(series, horizon)])
        companions, shocks = (
            self._companions(),
            [equation.shock_root for equation in self.equations],
        )
        sizes = [
            equation.root.shape[1] * shock.shape[1]
            for equation, shock in zip(self.equations, shocks, strict=True)
        ]
        ends = np.cumsum([0, *sizes])
        # The stacked lags' derivatives in the coefficients, each scaled to unit error.
        slopes, covariances = np.zeros((order * width, ends[-1])), np.empty((horizon, width, width))
        for step in range(horizon):
            phase = (row := len(series) + step) % len(companions)
            lever = self._regressors(path[step : step + order][::-1], row)
            slopes = companions[phase] @ slopes
            own = slice(ends[phase], ends[phase + 1])
            slopes[:width, own] += np.kron(shocks[phase], lever @ self.equations[phase].root)
            covariances[step] = slopes[:width] @ slopes[:width].T
        return covariances
