"""The placebo study of the SDID paper, calibrated to any complete panel."""

import functools
from pathlib import Path
from typing import Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, counted, numerical_rank
from panelweave_sdid.method import Sdid

_UNUSED_ROLES = ("covariates", "weight", "cluster", "donors", "exclude_donors", "simultaneous")


@attrs.frozen(eq=False)
class Calibration:
    """What a panel lends to the simulation, on the scale of its standardised outcome.

    `additive` and `interactive` (N, T) are the paper's F and M. Rows of noise are standard
    normals times `root` (T, T), which comes from the AR(2) coefficients `ar`. `chances` (N,) are
    the probabilities of treatment.
    """

    additive: Floats
    interactive: Floats
    ar: Floats
    root: Floats
    chances: Floats
    notes: tuple[str, ...]


class SdidPlacebo(pw.Design):
    """The SDID paper's placebo study, calibrated to your own complete panel.

    The outcome is standardised and split into a low-rank part and AR(2) noise. Each draw adds new
    noise and treats units that resemble those ever treated in `data`, in the last periods.
    """

    name = "sdid_placebo"
    cite = Sdid.cite

    data: pw.DataConfig = pydantic.Field(
        description="The panel to imitate, as in a `[data]` table."
    )
    rank: int = pydantic.Field(4, ge=1, le=1000, description="The rank of the systematic part.")
    treated_units: int = pydantic.Field(
        10, ge=1, le=10**6, description="The most units treated in a draw."
    )
    treated_periods: int = pydantic.Field(
        10, ge=1, le=10**6, description="How many periods are treated."
    )
    additive: bool = pydantic.Field(True, description="Keep the unit and period effects, F.")
    interactive: bool = pydantic.Field(True, description="Keep the rest of the low-rank part, M.")
    noise: Literal["ar2", "independent", "none"] = pydantic.Field(
        "ar2", description="How noise is correlated over time; its covariance keeps its norm."
    )
    assignment: Literal["fitted", "random"] = pydantic.Field(
        "fitted", description="A logistic model of who is ever treated in `data`, or a fair coin."
    )
    resample: int | None = pydantic.Field(
        None,
        ge=2,
        le=10**6,
        description="Redraw this many units; treatment is then unrelated to outcomes.",
    )
    effect: float = pydantic.Field(
        0.0, description="The true effect, in standard deviations of the outcome in `data`."
    )

    @pydantic.model_validator(mode="after")
    def _data_can_be_imitated(self) -> SdidPlacebo:
        data = self.data
        if data.dataset is None and data.path in (None, "-"):
            raise ValueError("give `data.dataset`, or as `data.path` a file that workers can read.")
        data.refuse_options("a simulated panel", *_UNUSED_ROLES)
        if len(data.columns("outcome")) > 1:
            raise ValueError("the simulation imitates one outcome. Keep one in `data.outcome`.")
        if self.assignment == "fitted" and not (
            data.columns("treatment", "adoption") or data.treated
        ):
            raise ValueError(
                "`data` does not say who is treated, so no assignment can be fitted. Give "
                '`data.treatment`, or set `assignment = "random"`.'
            )
        return self

    def calibration(self) -> Calibration:
        """The fitted model. It is computed once per process, and again if the file changes."""
        identity: tuple[int, ...] = ()  # A named data set is pinned by its hash.
        if (path := self.data.path) is not None:
            try:
                status = Path(path).expanduser().stat()
            except OSError as error:
                raise pw.PanelweaveError(f"Cannot read {path}: {error.strerror}.") from None
            identity = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
        data = self.data.model_dump_json()
        return _calibrate(data, identity, self.rank, self.noise, self.assignment)

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        model = self.calibration()
        y = self.additive * model.additive + self.interactive * model.interactive
        if self.resample is not None:
            y = y[rng.integers(len(y), size=self.resample)]
        for key, size in zip(("treated_units", "treated_periods"), y.shape, strict=True):
            if getattr(self, key) >= size:
                raise pw.PanelweaveError(
                    f"`{key}` is {getattr(self, key)}, and the panel has only {size}, so none "
                    "would stay untreated. Lower it."
                )
        # The chances keep their order when rows are redrawn, as in the published study.
        chosen = (rng.random(len(y)) < np.resize(model.chances, len(y))).nonzero()[0]
        rows = rng.permutation(chosen if len(chosen) else np.arange(len(y)))[: self.treated_units]
        treated = np.zeros(y.shape, bool)
        treated[rows, -self.treated_periods :] = True
        y += rng.standard_normal(y.shape) @ model.root + self.effect * treated
        panel = pw.Panel.of(y, treated, notes=model.notes)
        return pw.Draw(panel, pw.Estimand.build("att"), np.array([self.effect]))


@functools.lru_cache(maxsize=32)
def _calibrate(
    data: str, identity: tuple[int, ...], rank: int, noise: str, assignment: str
) -> Calibration:
    """`identity` only keys the cache."""
    panel = pw.read_panel(None, pw.DataConfig.model_validate_json(data))
    y = _standardised(panel)
    left, values, right = np.linalg.svd(y, full_matrices=False)
    if rank > (most := min(numerical_rank(values), min(y.shape) - 1)):
        raise pw.PanelweaveError(f"`rank` is {rank}, but the panel supports {most}. Lower it.")
    low_rank = left[:, :rank] * values[:rank] @ right[:rank]
    additive = low_rank.mean(axis=1, keepdims=True) + low_rank.mean(axis=0) - low_rank.mean()
    residual = y - low_rank
    ar = _pooled_ar2(residual) if noise == "ar2" else np.zeros(2)
    correlation = _ar2_correlation(ar, y.shape[1])
    variance = np.linalg.norm(residual.T @ residual / len(y)) / np.linalg.norm(correlation)
    root = np.linalg.cholesky(correlation).T * (0.0 if noise == "none" else variance**0.5)
    chances, notes = np.full(len(y), 0.5), panel.notes
    if assignment == "fitted":
        flags = panel.pattern.adoption < panel.pattern.periods
        chances = _logistic(left[:, :rank] * len(y) ** 0.5, flags)
        if np.abs(chances - flags).max() < 0.01:
            text = (
                "The factors tell exactly who is treated in the data, so draws treat only those "
                'units. For other placebos lower `rank`, or set `assignment = "random"`.'
            )
            notes += (pw.Note("assignment_separated", text),)
    return Calibration(additive, low_rank - additive, ar, root, chances, notes)


def _standardised(panel: pw.Panel) -> Floats:
    y = panel.y
    if (holes := np.isnan(y)).any():
        raise pw.PanelweaveError(
            f"The simulation needs a complete panel, but {panel.pattern.name(holes.nonzero()[0])} "
            f"lack {counted(int(holes.sum()), 'cell')}. Remove those units or periods."
        )
    if len(y) < 2 or y.shape[1] < 3 or np.ptp(y) == 0:
        raise pw.PanelweaveError(
            "The simulation needs at least 2 units, 3 periods and an outcome that varies. Give "
            "another panel."
        )
    scaled: Floats = (y - y.mean()) / y.std()
    return scaled


def _pooled_ar2(residual: Floats) -> Floats:
    lags = np.column_stack([residual[:, 1:-1].ravel(), residual[:, :-2].ravel()])
    ar: Floats = np.linalg.lstsq(lags, residual[:, 2:].ravel())[0].round(2)
    if max(abs(ar[0]) + ar[1], -ar[1]) > 0.995:
        raise pw.PanelweaveError(
            f"The noise has AR(2) coefficients ({ar[0]}, {ar[1]}), which are not stationary. "
            'Change `rank`, or set `noise = "independent"`.'
        )
    return ar


def _ar2_correlation(ar: Floats, periods: int) -> Floats:
    """(T, T), from the Yule-Walker recursion."""
    by_lag = [1.0, ar[0] / (1 - ar[1])]
    while len(by_lag) < periods:
        by_lag.append(ar[0] * by_lag[-1] + ar[1] * by_lag[-2])
    steps = np.arange(periods)
    correlation: Floats = np.array(by_lag)[np.abs(steps[:, None] - steps)]
    return correlation


def _logistic(factors: Floats, flags: Flags) -> Floats:
    """Fitted probabilities. The tiny ridge gives an answer when the factors separate the flags."""
    from scipy.optimize import minimize
    from scipy.special import expit

    design = np.column_stack([np.ones(len(flags)), factors])

    def loss(slopes: Floats) -> tuple[float, Floats]:
        index = design @ slopes
        value = (np.logaddexp(0, index) - flags * index).sum() + 1e-9 * slopes @ slopes
        return float(value), design.T @ (expit(index) - flags) + 2e-9 * slopes

    optimum = minimize(loss, np.zeros(design.shape[1]), jac=True, method="BFGS", tol=1e-9)
    index: Floats = design @ optimum.x
    chances: Floats = expit(index)
    return chances
