"""Predict where one jar's discharge will end, from its voltage so far.

For a given charge at which the jar is exhausted, its curve is linear in three voltages. So that
charge is searched on a grid, and the three voltages are integrated out exactly. Bayes' rule then
weighs each grid point under each of a few conditions that a jar may be in.

Early in a discharge, the expected capacity decides. Then the slope takes over, and at last the bend
of the knee.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jarwatch_controller.battery.discharge_curve import KNEE_V, TANGENT_AT, Curve, polarisation_v
from jarwatch_schemas.profile import Profile

Floats = NDArray[np.float64]


class _Condition(NamedTuple):
    """How a kind of jar departs from the profile's typical curve, in volts per cell."""

    share: float
    shift_v: tuple[float, float, float]
    """Of the tangent at full, the tangent at empty, and the knee."""
    spread_v: tuple[float, float, float]


_CONDITIONS = (
    # Healthy, or evenly worn: the same curve over fewer amp-hours.
    _Condition(0.83, (0.0, 0.0, 0.004), (0.035, 0.009, 0.012)),
    # Shed plates or one weak cell: a sharper knee comes while the acid is still strong.
    _Condition(0.12, (0.0, 0.05, -0.015), (0.04, 0.05, 0.012)),
    # Sulphated, dried out, not as charged as was thought, or of an unusual design.
    _Condition(0.05, (-0.02, -0.02, 0.02), (0.10, 0.06, 0.04)),
)
_LOG_SHARES = np.log([each.share for each in _CONDITIONS])
_SHIFTS_V = np.array([each.shift_v for each in _CONDITIONS])
_SPREADS_V = np.array([each.spread_v for each in _CONDITIONS])

_TURNING_V = polarisation_v(0.2)
_SLOWER_SHIFTS, _FASTER_SHIFTS = np.array([0.0, 0.0, -0.25]), np.array([0.0, 0.42, 0.0])
"""For each volt of polarisation under and over that. A slow discharge uses its acid evenly, so its
knee is sharper. A fast one ends with acid unused, so its line falls less."""
_SPREADS_PER_V = np.array([0.0, 0.2, 0.06])
"""Battery designs differ most at high rates."""

_JUDGED_AT = 0.75

_GRID = np.linspace(0.0, 1.0, 64)
_QUANTILES = np.linspace(0.1, 0.9, 33)
_SURPRISE_SHARE, _SURPRISE_SHIFT, _SURPRISE_SPREAD = 0.2, -0.3, 0.8
"""The prior has a wide second part, because a jar may hold much less, or more, than expected."""

_NOISE_V, _RESOLUTION_V = 0.0015, 0.0003
_CALIBRATION_V = 0.01
_WANDER_V, _WANDER_PER_V = 0.002, 0.05
"""How far a real curve strays from the formula in a discharge; more under polarisation."""
_DIP_V, _DIP_DEPTH = 0.02, 0.015
"""The voltage dip at the start of a discharge, and the part of the capacity that it lasts."""
_SURFACE_V, _SURFACE_DEPTH = 0.05, 0.001
"""Under a light load, the loss of the surface charge looks like a tiny jar's whole discharge."""
_SETTLING_V, _SETTLING_PER_V, _SETTLING_DEPTH = 0.006, 0.15, 0.13
"""The curve starts steep, while the acid's gradient builds up."""
_POLARISATION_DOUBT = 0.25
_TRUST = 12.0
"""Degrees of freedom of Student's t: a jar noisier than assumed widens the result."""


class JarPoints(NamedTuple):
    """One jar's discharge so far."""

    used_ah: Floats
    """Rated amp-hours since it began."""
    cell_v: Floats
    """With the typical polarisation added back."""
    polarisation_v: Floats
    samples: Floats
    steps_v: Floats
    """Sudden moves, which are no part of the curve's shape."""


class Prior(NamedTuple):
    capacity_ah: float
    capacity_doubt: float
    """A standard deviation, as a part of the capacity."""
    left: float
    """The part of the capacity that was there when the discharge began."""
    left_doubt: float
    early_v: float = 0.0
    """See `early_knee_v`."""


@dataclass(frozen=True)
class Forecast:
    """The most likely curve, and the rated amp-hours at which it reaches `end_v`."""

    curve: Curve
    scale_ah: float
    """The rated amp-hours in the whole of `curve`."""
    used_ah: float
    end_v: float
    end_ah: float
    early_ah: float
    """One time in ten, the end comes this much earlier."""
    late_ah: float

    def end_at(self, end_v: float) -> float:
        """Where the discharge ends if the load, and with it the end voltage, has changed."""
        sooner = self.curve.left_at(end_v) - self.curve.left_at(self.end_v)
        return self.end_ah - sooner * self.scale_ah


def fit(points: JarPoints, prior: Prior, profile: Profile, end_v: float) -> Forecast:
    """`end_v` is the cutoff with the typical polarisation added, as the points have it."""
    expected_ah = prior.left * prior.capacity_ah
    used_ah = float(points.used_ah.max())
    nearest_ah, farthest_ah = 0.004 * used_ah, 2.5 * max(prior.capacity_ah, used_ah)
    beyond_ah = nearest_ah * (farthest_ah / nearest_ah) ** _GRID
    empty_ah = used_ah + beyond_ah
    left = prior.left * (1 - points.used_ah / empty_ah[:, None])

    means_v, spreads_v = _expected_v(profile, prior, float(points.polarisation_v[-1]))
    regression = _Regression(points, left, means_v, spreads_v, expected_ah)
    doubt = math.hypot(prior.capacity_doubt, prior.left_doubt / prior.left)
    density = _capacity_density(np.log(empty_ah / expected_ah), doubt) * beyond_ah / empty_ah
    log_weights = regression.log_evidence + _LOG_SHARES[:, None] + np.log(density + 1e-300)
    weights = np.exp(log_weights - log_weights.max())
    kept = np.nonzero(weights > 0.003)

    voltages_v, now_v = regression.solve(*kept)
    now_left = left[kept[1], -1]
    curves = _through(voltages_v, now_left, now_v)
    scale_ah = empty_ah[kept[1]] / prior.left
    ends_ah = (prior.left - _left_at(curves, now_left, end_v)) * scale_ah

    order = np.argsort(ends_ah)
    ordered = weights[kept][order]
    ranks = (np.cumsum(ordered) - ordered / 2) / ordered.sum()
    quantiles_ah = np.interp(_QUANTILES, ranks, ends_ah[order])
    early, late = quantiles_ah[[0, -1]].tolist()
    # The median would stick to the grid, whose steps are a tenth of what is left.
    middle = float(quantiles_ah.mean())
    median = order[np.abs(ranks - 0.5).argmin()]
    curve = Curve(*(float(part[median]) for part in curves))
    scale = float(scale_ah[median])
    return Forecast(curve, scale, used_ah, end_v, middle, middle - early, late - middle)


def early_knee_v(points: JarPoints, end_ah: float, profile: Profile) -> float:
    """How far a full jar's curve lay above the typical one, for the capacity that it had.

    A jar with a weak cell looks healthy until it drops, so this is kept for the next discharge.
    """
    means_v, spreads_v = _expected_v(profile, Prior(end_ah, 0, 1, 0), points.polarisation_v[-1])
    typical_v = Curve.from_tangent(*means_v[0]).voltage_v(1 - _JUDGED_AT)
    seen_v = np.interp(_JUDGED_AT * end_ah, points.used_ah, points.cell_v)
    return max(float((seen_v - typical_v) / _JUDGED_AT - spreads_v[0, 1]), 0.0)


def _expected_v(profile: Profile, prior: Prior, drop_v: float) -> tuple[Floats, Floats]:
    """The mean and the spread of the three voltages, for each condition."""
    full_v, empty_v = profile.rested_full_v_per_cell, profile.rested_empty_v_per_cell
    shifts = _SLOWER_SHIFTS if drop_v < _TURNING_V else _FASTER_SHIFTS
    means_v = _SHIFTS_V + shifts * abs(drop_v - _TURNING_V) + (full_v, empty_v, KNEE_V)
    spreads_v = _SPREADS_V + _SPREADS_PER_V * drop_v
    means_v[0, 1] += prior.early_v
    spreads_v[0, 1] += prior.early_v / 5
    spreads_v[:, 0] = np.hypot(spreads_v[:, 0], (full_v - empty_v) * prior.left_doubt / prior.left)
    return means_v, spreads_v


def _capacity_density(log_ratio: Floats, doubt: float) -> Floats:
    expected = np.exp(-0.5 * (log_ratio / doubt) ** 2) / doubt
    surprise = np.exp(-0.5 * ((log_ratio - _SURPRISE_SHIFT) / _SURPRISE_SPREAD) ** 2)
    return (1 - _SURPRISE_SHARE) * expected + _SURPRISE_SHARE / _SURPRISE_SPREAD * surprise


class _Regression:
    """Bayesian linear regression of the points, for every condition and grid point at once."""

    def __init__(
        self,
        points: JarPoints,
        left: Floats,
        means_v: Floats,
        spreads_v: Floats,
        expected_ah: float,
    ) -> None:
        settling_v = _SETTLING_V + _SETTLING_PER_V * points.polarisation_v
        settling_v *= np.exp(points.used_ah / (-_SETTLING_DEPTH * expected_ah))
        lasting, passing = _errors(points, expected_ah)
        passing += settling_v * settling_v[:, None]
        inverse = np.linalg.inv(lasting + passing)
        columns = np.empty((len(left), 4, left.shape[1]))
        columns[:, 0] = left
        columns[:, 1] = 1 - left
        columns[:, 2] = np.log(left / TANGENT_AT) + 1 - left / TANGENT_AT
        columns[:, 3] = points.cell_v - settling_v / 2
        weighted = (columns.reshape(-1, left.shape[1]) @ inverse).reshape(columns.shape)

        # Each prior adds three pseudo-observations. The Cholesky factor of the normal equations,
        # bordered by the data, then holds both the determinant and the least sum of squares.
        priors = np.zeros((len(means_v), 3, 4))
        priors[:, (0, 1, 2), (0, 1, 2)] = 1 / spreads_v
        priors[:, :, 3] = means_v / spreads_v
        from_priors = priors.transpose(0, 2, 1) @ priors
        self._normal = weighted @ columns.transpose(0, 2, 1) + from_priors[:, None]
        self._normal[..., 3, 3] += _TRUST
        pivots = np.log(np.linalg.cholesky(self._normal).diagonal(axis1=2, axis2=3))
        powers = np.array([1.0, 1.0, 1.0, _TRUST + left.shape[1]])
        self.log_evidence: Floats = -(pivots @ powers) - np.log(spreads_v).sum(axis=1)[:, None]

        self._now = columns[:, :3, -1]
        self._strayed = weighted @ lasting[-1]

    def solve(self, condition: NDArray[np.intp], place: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The three voltages, and the cell's voltage now without its passing errors."""
        normal = self._normal[condition, place]
        voltages_v = np.linalg.solve(normal[:, :3, :3], normal[:, :3, 3:])[..., 0].astype(float)
        strayed = self._strayed[place]
        now_v = ((self._now[place] - strayed[:, :3]) * voltages_v).sum(axis=1) + strayed[:, 3]
        return voltages_v, now_v


def _errors(points: JarPoints, expected_ah: float) -> tuple[Floats, Floats]:
    """The covariance of the points about the formula: what will stay, and what will pass."""
    used_ah, drop_v = points.used_ah, points.polarisation_v
    steps, jumps_v = used_ah.copy(), np.zeros_like(drop_v)
    steps[1:] = np.abs(used_ah[1:] - used_ah[:-1])
    steps /= max(float(used_ah[-1]), 0.2 * expected_ah)
    jumps_v[1:] = _POLARISATION_DOUBT * (drop_v[1:] - drop_v[:-1])
    # After a change of load the acid redistributes, in a way that the formula only approximates.
    unusual_v = drop_v - (drop_v * steps).cumsum() / steps.cumsum()
    wander_v = np.hypot(_WANDER_V + _WANDER_PER_V * drop_v, 2 * unusual_v)
    walk = (wander_v**2 * steps + jumps_v**2 + points.steps_v**2).cumsum()
    lasting = np.minimum(walk, walk[:, None]) + _POLARISATION_DOUBT**2 * drop_v * drop_v[:, None]
    dip_v = _DIP_V * np.exp(used_ah / (-_DIP_DEPTH * expected_ah))
    surface_v = _SURFACE_V * np.exp(used_ah / (-_SURFACE_DEPTH * expected_ah))
    scatter = _NOISE_V**2 / points.samples + _RESOLUTION_V**2 + surface_v**2
    passing = np.diag(scatter) + dip_v * dip_v[:, None]
    return lasting + _CALIBRATION_V**2, passing


def _through(voltages_v: Floats, left: Floats, now_v: Floats) -> tuple[Floats, Floats, Floats]:
    """The fields of `Curve` for each fit: made to fall, and to pass through the present."""
    full_v, empty_v, knee_v = voltages_v.T
    knee_v = np.maximum(knee_v, 0.003)
    span_v = np.maximum(full_v - empty_v - knee_v / TANGENT_AT, 0.0)
    return now_v - span_v * left - knee_v * np.log(left), span_v, knee_v


def _left_at(curves: tuple[Floats, Floats, Floats], start: Floats, voltage_v: float) -> Floats:
    """`Curve.left_at` for many curves, and never more than is left now."""
    floor_v, span_v, knee_v = curves
    log_left = log_start = np.log(start)
    for _ in range(4):
        line_v = span_v * np.exp(log_left)
        above_v = floor_v - voltage_v + line_v + knee_v * log_left
        log_left = np.minimum(log_left - above_v / (line_v + knee_v), log_start)
    return np.exp(log_left)
