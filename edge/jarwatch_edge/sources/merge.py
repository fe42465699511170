"""Merge what several sources have read into the readings of one frame. It does no I/O.

Each point takes the best sample among those that are not too old: a measurement before an
estimate, then the finest step, then the earlier source. So a coarse source replaces a fine one
only while the fine one has failed.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jarwatch_edge.ports import Scan
from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Source
from jarwatch_schemas.messages import Quality, Ripple, StringFrame, StringQuality, UpsReport

_RIPPLE = (PointKind.RIPPLE_V, PointKind.RIPPLE_A, PointKind.RIPPLE_HZ)
_OF_THE_UPS = tuple(map(PointKind, UpsReport.model_fields))
_PLAIN, _NOT_FITTED = Quality(), Quality(fitted=False)


class Contribution(NamedTuple):
    """One source's part of a frame."""

    source: Source
    readout: Readout
    age_s: float = 0.0
    """How long before this frame the read started. It is added to the age of each sample."""


class _Choice(NamedTuple):
    """What the frame holds for one fitted point."""

    value: float | None
    age_s: float
    capability: Capability
    plain: bool
    """Its source is read anew for each frame, so the frame need not describe it."""

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return self.value is None, self.capability.estimated, self.capability.step


def merge(strings: Mapping[str, int], contributions: Iterable[Contribution]) -> Scan:
    """The readings of a cabinet that has this many jars in each string."""
    chosen: dict[Point, _Choice] = {}
    faults: dict[str, str] = {}
    outputs = None
    for source, readout, read_age_s in contributions:
        fault, plain = readout.fault, source.paces_frames
        for point, capability in source.points.items():
            value, age_s = None, 0.0
            if (sample := readout.samples.get(point)) is not None:
                value, age_s = sample.value, sample.age_s + read_age_s
            if age_s > capability.max_age_s:
                # Ripple is measured only when there is spare time, so an old sample is no fault.
                if fault is None and point.kind not in _RIPPLE:
                    fault = f"{source.name} gives old readings: {point} is {age_s:.0f} s old"
                value, age_s = None, 0.0
            choice = _Choice(value, age_s, capability, plain)
            if point not in chosen or choice.rank < chosen[point].rank:
                chosen[point] = choice
        if fault:
            earlier = faults.get(source.fault_code)
            faults[source.fault_code] = f"{earlier}; {fault}" if earlier else fault
        outputs = outputs or readout.outputs
    values = {point: choice.value for point, choice in chosen.items()}
    mains = values.get(Point(PointKind.MAINS))
    ups = {str(each): values[Point(each)] for each in _OF_THE_UPS if Point(each) in values}
    return Scan(
        strings=[
            _string_frame(values, name, jars, _string_quality(chosen, name, jars))
            for name, jars in strings.items()
        ],
        ambient_c=values.get(Point(PointKind.AMBIENT_C)),
        mains=None if mains is None else bool(mains),
        faults=faults,
        outputs=outputs,
        ups=UpsReport.model_validate(ups) if ups else None,
    )


def _string_frame(
    values: Mapping[Point, float | None], name: str, jars: int, quality: StringQuality
) -> StringFrame:
    def of_each_jar(kind: PointKind) -> list[float | None]:
        return [values.get(Point(kind, name, jar)) for jar in range(1, jars + 1)]

    def if_fitted(kind: PointKind) -> list[float | None]:
        return of_each_jar(kind) if Point(kind, name, 1) in values else []

    rms_v, rms_a, frequency_hz = (values.get(Point(kind, name)) for kind in _RIPPLE)
    ripple = None
    if rms_v is not None or rms_a is not None:
        ripple = Ripple(voltage_rms_v=rms_v, current_rms_a=rms_a, frequency_hz=frequency_hz)
    return StringFrame(
        id=name,
        current_a=values.get(Point(PointKind.CURRENT_A, name)),
        voltage_v=values.get(Point(PointKind.VOLTAGE_V, name)),
        jar_v=of_each_jar(PointKind.JAR_V),
        jar_c=of_each_jar(PointKind.JAR_C),
        jar_mohm=if_fitted(PointKind.JAR_MOHM),
        link_mohm=if_fitted(PointKind.LINK_MOHM),
        ripple=ripple,
        quality=quality,
    )


def _string_quality(chosen: Mapping[Point, _Choice], name: str, jars: int) -> StringQuality:
    jar_points = [Point(PointKind.JAR_V, name, jar) for jar in range(1, jars + 1)]
    jar_v = _quality(chosen, jar_points)
    voltage_v = _quality(chosen, [Point(PointKind.VOLTAGE_V, name)])
    current_a = _quality(chosen, [Point(PointKind.CURRENT_A, name)])
    if jar_v is current_a is _PLAIN and voltage_v is _NOT_FITTED:
        # A string voltage that has never been sent counts as not fitted in any case.
        voltage_v = _PLAIN
    return StringQuality(jar_v=jar_v, voltage_v=voltage_v, current_a=current_a)


def _quality(chosen: Mapping[Point, _Choice], points: Sequence[Point]) -> Quality:
    """The worst of these points: the coarsest step and the greatest age."""
    fitted = [chosen[point] for point in points if point in chosen]
    if not (slow := [choice for choice in fitted if not choice.plain]):
        return _PLAIN if fitted else _NOT_FITTED
    return Quality(
        estimated=any(choice.capability.estimated for choice in slow),
        step=max(choice.capability.step for choice in slow),
        age_s=round(max(choice.age_s for choice in slow), 1),
        lag_s=max(choice.capability.lag_s for choice in slow),
    )
