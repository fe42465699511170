"""How much of a jar's fall may be something other than a loss of charge. Voltages are per cell.

What a jar has lost against its peers may be a sensor fault that is still too small to be found, or
a loose sense wire, which also lifts a neighbour. What it shares with them may be the dip at the
start of a discharge. Near the cutoff, the fall is taken as real in any case.
"""

import numpy as np

from jarwatch_controller.battery.gauge.curve_fit import Floats
from jarwatch_controller.battery.gauge.fall import NEAR_V
from jarwatch_controller.battery.gauge.point_errors import NEGLIGIBLE_V
from jarwatch_controller.battery.gauge.voltage_trace import Trace

APART_V = 0.015
"""A jar that is this far under the median jar has left its peers."""
_UNSEEN_MARGIN = 2.5
"""A jar must leave its peers by this many times what an unseen sensor fault could explain."""
_RISEN_V, _SAME_POLARISATION = 0.01, 0.1
"""No jar rises by the first while its load's polarisation stays within the second, as a part."""


def doubtful_fall_v(trace: Trace, jar: int, end_v: float, dip_v: float) -> Floats:
    """For each of a jar's points, how much of the fall since then may be false.

    `dip_v` is how deep a dip all jars may be in.
    """
    cell_v = trace.cell_v[:, jar]
    read = ~np.isnan(cell_v)
    if not ((trace.unseen_v or dip_v) and cell_v[-1] + trace.unseen_v > end_v + NEAR_V):
        return np.zeros(read.sum())
    lost_v = _lost_v(trace.cell_v, jar)
    shared_v = cell_v - cell_v[-1] - lost_v
    near_v = trace.cell_v[:, _with_neighbours(jar)]
    lifted_v = np.fmax.reduce(near_v[-1] - near_v, axis=1)
    unseen_v = trace.unseen_v + (lifted_v - NEGLIGIBLE_V).clip(0.0)
    doubtful_v: Floats = (lost_v.clip(0.0, unseen_v) + shared_v.clip(0.0, dip_v))[read]
    return doubtful_v


def may_be_faulty(trace: Trace, jar: int, end_v: float) -> bool:
    """Whether this jar has left its peers, but a fault could have taken it there."""
    lost_v = float(np.fmax.reduce(_lost_v(trace.cell_v, jar)))
    if not (lost_v > APART_V and trace.latest_v()[jar] > end_v + NEAR_V):
        return False
    later = slice(len(trace) // 3, None)  # The voltage does rise out of the first dip.
    alike = np.abs(trace.drops_v[later] / trace.polarisation_v - 1) < _SAME_POLARISATION
    risen_v = trace.latest_v() - trace.cell_v[later][alike].min(axis=0)
    lifted = bool((risen_v[_with_neighbours(jar)] > _RISEN_V + trace.coarse_v).any())
    return lifted or lost_v < _UNSEEN_MARGIN * trace.unseen_v + NEGLIGIBLE_V


def _with_neighbours(jar: int) -> slice:
    return slice(max(jar - 1, 0), jar + 2)


def _lost_v(cell_v: Floats, jar: int) -> Floats:
    """How far a jar has fallen since each point, against the median of the others."""
    peers = np.isnan(cell_v).sum(axis=0) == 0
    peers[jar] = False
    if not peers.any():
        return np.zeros(len(cell_v))
    offsets_v = cell_v[:, jar] - np.sort(cell_v[:, peers], axis=1)[:, peers.sum() // 2]
    lost_v: Floats = offsets_v - offsets_v[-1]
    return lost_v
