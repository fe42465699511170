"""Predict where one jar's discharge will end, from its voltage so far.

For a given charge at which the jar is exhausted, its voltage is linear in five *terms*. Three give
the curve under the usual load: the line at full, the line at empty, and the knee. Two give the cost
of any other load: a resistance, and its growth with depth. Each change of load measures those two.

So that charge is searched on a grid, and the five terms are integrated out exactly. Bayes' rule
then weighs each grid point under each of a few conditions that a jar may be in. A point that is
noisy, coarse, or just after a change of load weighs little.

Early in a discharge, the expected capacity decides. Then the slope takes over, and at last the bend
of the knee.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jarwatch_controller.battery.discharge_curve import (
    EXTRA_POLARISATION,
    KNEE_V,
    NEARLY_EMPTY,
    TANGENT_AT,
    Curve,
    End,
    polarisation_v,
)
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
_EXTRA_SHIFTS = np.array([0.0, -1.6, 0.4])
"""For each volt of extra polarisation. It builds up with depth, and makes the knee wider."""
_SPREADS_PER_V = np.array([0.0, 0.2, 0.06])
"""Battery designs differ most at high rates."""

_JUDGED_AT = 0.75
"""The depth of discharge at which `early_knee_v` compares a jar with the typical curve."""
_LEAST_KNEE_V, _SHARPEST_KNEE_V = 0.003, 0.008
"""A fitted knee is raised to the first, so that its curve ends. Under the second, it is no knee."""

_LEAST_RESISTANCE = -0.3
"""A voltage that answers a change of current less than this shows a wrong current."""
_RESISTANCE_SPREAD, _GROWTH_SPREAD = 1.0, 0.4
"""The prior's standard deviations of these two terms, for each volt of typical polarisation."""

_EYE = np.eye(5)
_GRID = np.linspace(0.0, 1.0, 48)
_NEAREST, _FARTHEST = 0.004, 2.5
"""The grid of the charge still to come is logarithmic. It runs from this part of the charge used,
to this many times the capacity."""
_LEAST_WEIGHT = 0.002
"""A grid point with less than this part of the best one's weight is not solved."""
_CLIFF_WEIGHT = 1e-3
"""The factor on the weight of a curve that would end without a knee."""
_QUANTILES = np.linspace(0.1, 0.9, 33)
"""The likely end is the mean of these quantiles."""
_EARLY = 0.22
"""The quantile of the early end."""
_SURPRISE_SHARE, _SURPRISE_SHIFT, _SURPRISE_SPREAD = 0.2, -0.3, 0.8
"""The prior has a wide second part, because a jar may hold much less, or more, than expected."""

_NOISE_V, _RESOLUTION_V = 0.0015, 0.0003
"""The least error of one reading, and of any number of them."""
_CALIBRATION_V = 0.01
"""The error that all of a channel's readings share."""
_WANDER_V, _WANDER_PER_V = 0.002, 0.05
"""How far a real curve strays from the formula in a discharge; more under polarisation."""
_SHORTEST_WANDER = 0.2
"""A discharge of less than this part of the expected charge has strayed only part of that way."""
_DIP_V, _DIP_DEPTH = 0.03, 0.015
"""The voltage dip at the start of a discharge, and the part of the capacity that it lasts."""
_SURFACE_V, _SURFACE_DEPTH = 0.05, 0.001
"""Under a light load, the loss of the surface charge looks like a tiny jar's whole discharge."""
_SETTLING_V, _SETTLING_PER_V, _SETTLING_DEPTH = 0.006, 0.15, 0.13
"""The curve starts steep, while the acid's gradient builds up."""
_POLARISATION_DOUBT = 0.3
"""A jar's polarisation differs from the typical one by about this part."""
_UNUSUAL_WANDER, _CHANGE_STAYS, _CHANGE_PASSES = 0.7, 0.15, 0.5
"""After a change of load the acid redistributes, in a way that the formula only approximates.
These errors are for each volt by which the polarisation is unusual, or has changed."""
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
    error_v: Floats
    """One standard deviation, from the noise and the step size of the readings."""
    unsettled_v: Floats
    """The part of the recent changes of polarisation that the acid has not followed yet."""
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
    """The most likely curve, and the rated amp-hours at which it reaches `end`."""

    curve: Curve
    """Under the load of `end`."""
    scale_ah: float
    """The rated amp-hours in the whole of `curve`."""
    resistance: float
    growth: float
    """Each further volt of typical polarisation costs `resistance - growth × ln(left)` more."""
    used_ah: float
    left: float
    """These two are at the latest point."""
    end: End
    end_ah: float
    early_ah: float
    """About one time in five, by this model, the end comes this much earlier."""
    late_ah: float
    """One time in ten, it comes this much later."""

    def under(self, drop_v: float) -> Curve:
        """The curve under a load of this typical polarisation."""
        more_v, (floor_v, span_v, knee_v) = drop_v - self.end.polarisation_v, self.curve
        knee_v = max(knee_v + self.growth * more_v, _LEAST_KNEE_V)
        return Curve(floor_v - self.resistance * more_v, span_v, knee_v)

    def end_at(self, end: End) -> float:
        """Where the discharge ends if the load has changed."""
        if end == self.end:
            return self.end_ah
        sooner = self.under(end.polarisation_v).left_at(end.cell_v)
        return self.end_ah - (sooner - self.curve.left_at(self.end.cell_v)) * self.scale_ah

    def restated_v(self, points: JarPoints, drop_v: float) -> Floats:
        """The points as they would have been under a load of this typical polarisation."""
        left = self.left + (self.used_ah - points.used_ah) / self.scale_ah
        log_left = np.log(np.maximum(left, NEARLY_EMPTY))
        costs = np.maximum(self.resistance - self.growth * log_left, _LEAST_RESISTANCE)
        restated_v: Floats = points.cell_v + costs * (points.polarisation_v - drop_v)
        return restated_v


def fit(points: JarPoints, prior: Prior, profile: Profile, end: End) -> Forecast:
    expected_ah = prior.left * prior.capacity_ah
    used_ah = float(points.used_ah.max())
    nearest_ah, farthest_ah = _NEAREST * used_ah, _FARTHEST * max(prior.capacity_ah, used_ah)
    beyond_ah = nearest_ah * (farthest_ah / nearest_ah) ** _GRID
    empty_ah = used_ah + beyond_ah
    left = prior.left * (1 - points.used_ah / empty_ah[:, None])

    lengths_ah = np.abs(points.used_ah - np.concatenate(([0.0], points.used_ah[:-1])))
    usual_v = float(points.polarisation_v @ lengths_ah / lengths_ah.sum())
    means, spreads = _expected(profile, prior, usual_v)
    roughness = 1 + EXTRA_POLARISATION[profile.construction]
    regression = _Regression(points, left, usual_v, means, spreads, expected_ah, roughness)
    doubt = math.hypot(prior.capacity_doubt, prior.left_doubt / prior.left)
    density = _capacity_density(np.log(empty_ah / expected_ah), doubt) * beyond_ah / empty_ah
    log_weights = regression.log_evidence + _LOG_SHARES[:, None] + np.log(density + 1e-300)
    weights = np.exp(log_weights - log_weights.max())
    kept = np.nonzero(weights > _LEAST_WEIGHT)

    terms, now_v = regression.solve(*kept)
    now_left = left[kept[1], -1]
    curves = _through(terms, now_left, now_v, end.polarisation_v - usual_v)
    scale_ah = empty_ah[kept[1]] / prior.left
    ends_ah = (prior.left - _left_at(curves, end.cell_v)) * scale_ah

    # A curve with no knee cannot end while its line is still above the cutoff.
    cliff = (terms[:, 2] < _SHARPEST_KNEE_V) & (terms[:, 1] > end.cell_v + _SHARPEST_KNEE_V)
    order = np.argsort(ends_ah)
    ordered = (weights[kept] * np.where(cliff, _CLIFF_WEIGHT, 1.0))[order]
    ranks = (np.cumsum(ordered) - ordered / 2) / ordered.sum()
    early, *likely = np.interp([_EARLY, *_QUANTILES], ranks, ends_ah[order]).tolist()
    # The median would stick to the grid, whose steps are a seventh of what is left.
    middle = sum(likely) / len(likely)
    median = order[np.abs(ranks - 0.5).argmin()]
    return Forecast(
        curve=Curve(*(float(part[median]) for part in curves)),
        scale_ah=float(scale_ah[median]),
        resistance=float(terms[median, 3]),
        growth=float(terms[median, 4]),
        used_ah=float(points.used_ah[-1]),
        left=float(now_left[median]),
        end=end,
        end_ah=middle,
        early_ah=middle - early,
        late_ah=likely[-1] - middle,
    )


def early_knee_v(points: JarPoints, end_ah: float, profile: Profile) -> float:
    """How far a full jar's curve lay above the typical one, for the capacity that it had.

    A jar with a weak cell looks healthy until it drops, so this is kept for the next discharge.
    """
    means_v, spreads_v = _expected(profile, Prior(end_ah, 0, 1, 0), points.polarisation_v[-1])
    typical_v = Curve.from_tangent(*means_v[0, :3]).voltage_v(1 - _JUDGED_AT)
    seen_v = np.interp(_JUDGED_AT * end_ah, points.used_ah, points.cell_v)
    return max(float((seen_v - typical_v) / _JUDGED_AT - spreads_v[0, 1]), 0.0)


def _expected(profile: Profile, prior: Prior, drop_v: float) -> tuple[Floats, Floats]:
    """The mean and the spread of the five terms, for each condition, under the usual load."""
    full_v, empty_v = profile.rested_full_v_per_cell, profile.rested_empty_v_per_cell
    more = EXTRA_POLARISATION[profile.construction]
    shifts = _SLOWER_SHIFTS if drop_v < _TURNING_V else _FASTER_SHIFTS
    means, spreads = np.empty((2, len(_CONDITIONS), 5))
    means[:] = full_v, empty_v, KNEE_V, more, more
    means[:, :3] += _SHIFTS_V + shifts * abs(drop_v - _TURNING_V) + _EXTRA_SHIFTS * more * drop_v
    spreads[:, :3] = _SPREADS_V + (_SPREADS_PER_V + np.abs(_EXTRA_SHIFTS) * more / 3) * drop_v
    spreads[:, 3:] = _RESISTANCE_SPREAD * (1 + more), _GROWTH_SPREAD * (1 + more)
    means[0, 1] += prior.early_v
    spreads[0, 1] += prior.early_v / 5
    spreads[:, 0] = np.hypot(spreads[:, 0], (full_v - empty_v) * prior.left_doubt / prior.left)
    return means, spreads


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
        usual_v: float,
        means: Floats,
        spreads: Floats,
        expected_ah: float,
        roughness: float,
    ) -> None:
        settling_v = _SETTLING_V + _SETTLING_PER_V * roughness**2 * points.polarisation_v
        settling_v *= np.exp(points.used_ah / (-_SETTLING_DEPTH * expected_ah))
        lasting, passing = _errors(points, usual_v, expected_ah, roughness)
        passing += settling_v * settling_v[:, None]
        inverse = np.linalg.inv(lasting + passing)
        log_left, unusual_v = np.log(left), points.polarisation_v - usual_v
        columns = np.empty((len(left), 6, left.shape[1]))
        columns[:, 0] = left
        columns[:, 1] = 1 - left
        columns[:, 2] = log_left + (1 - math.log(TANGENT_AT)) - left / TANGENT_AT
        columns[:, 3] = -unusual_v
        columns[:, 4] = unusual_v * log_left
        columns[:, 5] = points.cell_v - settling_v / 2
        weighted = (columns.reshape(-1, left.shape[1]) @ inverse).reshape(columns.shape)

        # Each prior adds five pseudo-observations. The Cholesky factor of the normal equations,
        # bordered by the data, then holds both the determinant and the least sum of squares.
        priors = np.empty((len(means), 5, 6))
        priors[:, :, :5] = _EYE / spreads[:, :, None]
        priors[:, :, 5] = means / spreads
        from_priors = priors.transpose(0, 2, 1) @ priors
        self._normal = weighted @ columns.transpose(0, 2, 1) + from_priors[:, None]
        self._normal[..., 5, 5] += _TRUST
        pivots = np.log(np.linalg.cholesky(self._normal).diagonal(axis1=2, axis2=3))
        powers = np.array([1.0] * 5 + [_TRUST + left.shape[1]])
        self.log_evidence: Floats = -(pivots @ powers) - np.log(spreads).sum(axis=1)[:, None]

        self._now = columns[:, :3, -1]
        self._strayed = weighted @ lasting[-1]

    def solve(self, condition: NDArray[np.intp], place: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The five terms, and the voltage now under the usual load, without passing errors."""
        normal = self._normal[condition, place]
        terms = np.linalg.solve(normal[:, :5, :5], normal[:, :5, 5:])[..., 0].astype(float)
        strayed = self._strayed[place]
        strayed_v = strayed[:, 5] - (strayed[:, :5] * terms).sum(axis=1)
        return terms, (self._now[place] * terms[:, :3]).sum(axis=1) + strayed_v


def _errors(
    points: JarPoints, usual_v: float, expected_ah: float, roughness: float
) -> tuple[Floats, Floats]:
    """The covariance of the points about the formula: what will stay, and what will pass."""
    used_ah, drop_v = points.used_ah, points.polarisation_v
    lengths, changes_v = used_ah.copy(), np.zeros_like(drop_v)
    lengths[1:] = np.abs(used_ah[1:] - used_ah[:-1])
    lengths /= max(float(used_ah[-1]), _SHORTEST_WANDER * expected_ah)
    changes_v[1:] = drop_v[1:] - drop_v[:-1]
    wander_v = np.hypot(
        roughness * (_WANDER_V + _WANDER_PER_V * drop_v), _UNUSUAL_WANDER * (drop_v - usual_v)
    )
    walk = (wander_v**2 * lengths + (_CHANGE_STAYS * changes_v) ** 2 + points.steps_v**2).cumsum()
    level = _CALIBRATION_V**2 + (_POLARISATION_DOUBT * usual_v) ** 2
    lasting = np.minimum(walk, walk[:, None]) + level

    dipped = used_ah / (_DIP_DEPTH * expected_ah)
    dip_v = _DIP_V * np.exp(-dipped)
    passing = dip_v * dip_v[:, None] * np.exp(-0.5 * (dipped - dipped[:, None]) ** 2)
    surface_v = _SURFACE_V * np.exp(used_ah / (-_SURFACE_DEPTH * expected_ah))
    scatter = (
        np.maximum(points.error_v**2, (roughness * _NOISE_V) ** 2 / points.samples)
        + _RESOLUTION_V**2
    )
    unsettled_v = roughness * points.unsettled_v
    passing += unsettled_v * unsettled_v[:, None]
    return lasting, passing + np.diag(scatter + surface_v**2 + (_CHANGE_PASSES * unsettled_v) ** 2)


def _through(
    terms: Floats, left: Floats, now_v: Floats, more_v: float
) -> tuple[Floats, Floats, Floats]:
    """The fields of `Curve` for each fit: made to fall, and to pass through the present.

    They are for a load with `more_v` more than the usual polarisation.
    """
    full_v, empty_v, knee_v, resistance, growth = terms.T
    log_left = np.log(left)
    now_v = now_v - (resistance - growth * log_left) * more_v
    span_v = np.maximum(full_v - empty_v - np.maximum(knee_v, _LEAST_KNEE_V) / TANGENT_AT, 0.0)
    knee_v = np.maximum(knee_v + growth * more_v, _LEAST_KNEE_V)
    return now_v - span_v * left - knee_v * log_left, span_v, knee_v


def _left_at(curves: tuple[Floats, Floats, Floats], voltage_v: float) -> Floats:
    """`Curve.left_at` for many curves."""
    floor_v, span_v, knee_v = curves
    log_left = np.zeros_like(floor_v)
    for _ in range(5):
        line_v = span_v * np.exp(log_left)
        above_v = floor_v - voltage_v + line_v + knee_v * log_left
        log_left = np.minimum(log_left - above_v / (line_v + knee_v), 0.0)
    return np.exp(log_left)
