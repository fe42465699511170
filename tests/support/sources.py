"""Sources and relays for tests that need no emulated chips."""

from types import SimpleNamespace

from jarwatch_edge.board import Board
from jarwatch_edge.sources.base import Capability, Point, PointKind, Readout, Sample
from jarwatch_edge.sources.merge import Contribution, merge


def scan_of(board):
    """What a frame would hold after one read of a wired board."""
    sensors = board.sensors
    return merge(sensors.strings, [Contribution(sensors, sensors.read())])


def make_source(points, read, *, name="The monitor", **attributes):
    """A source with a thread of its own. Unless told otherwise, no frame waits for it."""
    defaults = {"fault_code": "bus_fault", "thread": name, "timeout_s": 60, "paces_frames": False}
    unused = {"idle": lambda budget_s: None, "close": lambda: None}
    return SimpleNamespace(name=name, points=points, read=read, **unused | defaults | attributes)


def board_that_reads(strings, scan, drive=lambda relays: None):
    """A board with every sensor fitted, whose readings are the result of calling `scan`."""

    def read():
        values = values_of(scan())
        return Readout({point: Sample(v) for point, v in values.items() if v is not None})

    points = dict.fromkeys(values_of(merge(strings, [])), Capability(step=0.001))
    relays = SimpleNamespace(thread="relays", drive=drive, held=lambda: None, close=lambda: None)
    return Board([make_source(points, read, paces_frames=True)], relays)


def values_of(scan):
    values = {Point(PointKind.MAINS): scan.mains, Point(PointKind.AMBIENT_C): scan.ambient_c}
    for string in scan.strings:
        name, ripple = string.id, string.ripple
        values |= {
            Point(PointKind.CURRENT_A, name): string.current_a,
            Point(PointKind.VOLTAGE_V, name): string.voltage_v,
            Point(PointKind.RIPPLE_V, name): ripple and ripple.voltage_rms_v,
            Point(PointKind.RIPPLE_A, name): ripple and ripple.current_rms_a,
            Point(PointKind.RIPPLE_HZ, name): ripple and ripple.frequency_hz,
        }
        for kind, jars in ((PointKind.JAR_V, string.jar_v), (PointKind.JAR_C, string.jar_c)):
            values |= {Point(kind, name, jar): value for jar, value in enumerate(jars, 1)}
    return values
