"""Prometheus metrics, in its base units. Each jar's own series belongs in InfluxDB, not here."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_schemas.messages import Power, Severity, Stage, State, Status, Supply

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_MEASURES = (
    ("voltage_v", "voltage_volts", 1.0, "The battery's voltage."),
    ("current_a", "current_amperes", 1.0, "The battery's current; positive charges."),
    ("temperature_c", "temperature_celsius", 1.0, "The temperature of the hottest jar."),
    ("soc_pct", "charge_ratio", 0.01, "The state of charge, from 0 to 1."),
    ("runtime_s", "runtime_seconds", 1.0, "The time to the cutoff."),
    ("runtime_low_s", "runtime_low_seconds", 1.0, "A low estimate of the time to the cutoff."),
    ("lowest_jar_v", "lowest_jar_volts", 1.0, "The voltage of the jar closest to its cutoff."),
    ("cutoff_v_per_cell", "cell_cutoff_volts", 1.0, "The cutoff at the present load, per cell."),
)
_CHOICES = (
    ("status", Status, "1 for the cabinet's present status."),
    ("supply", Supply, "1 for the present state of the supply to the load."),
    ("stage", Stage, "1 for the present charge stage."),
)
_CABINET_COUNTERS = (
    ("refused_frames", "Frames that were malformed, oversized or too many."),
    ("late_frames", "Frames that were repeated or out of order."),
    ("refused_commands", "Commands that were not carried out."),
)

_Kind = type[GaugeMetricFamily] | type[CounterMetricFamily]
_Rows = Sequence[tuple[list[str], float]]
"""Label values, and the number that goes with them."""


class _Cabinet(NamedTuple):
    name: str
    state: State
    refused_frames: int
    late_frames: int
    refused_commands: int


class Scrape:
    """Made on the event loop, where it only copies references; rendered on another thread."""

    def __init__(self, controller: ControllerApi, *, healthy: bool, refusals: Mapping[int, int]):
        self._site = controller.site.site
        self._refusals = dict(refusals)
        self._cabinets = [
            _Cabinet(
                name, c.state, c.refused_frames, c.late_frames, controller.refused_commands(name)
            )
            for name, c in controller.views.items()
        ]
        frames, connected, connections, dropped = controller.stats()
        self._own = (
            (GaugeMetricFamily, "healthy", "1 while /healthz answers 200.", healthy),
            (GaugeMetricFamily, "mqtt_connected", "1 while connected to the broker.", connected),
            (CounterMetricFamily, "mqtt_connections", "Connections to the broker.", connections),
            (CounterMetricFamily, "mqtt_dropped_messages", "Lost to a full queue.", dropped),
            (CounterMetricFamily, "frames", "Live frames that were processed.", frames),
        )

    def render(self) -> bytes:
        return generate_latest(self) + generate_latest(PROCESS_COLLECTOR)

    def collect(self) -> Iterator[Metric]:
        for kind, name, meaning, value in self._own:
            yield self._family(kind, name, meaning, [], [([], value)])
        yield self._family(
            CounterMetricFamily,
            "http_refused_requests",
            "Requests refused, by HTTP status.",
            ["code"],
            [([str(code)], count) for code, count in self._refusals.items()],
        )
        yield from self._fleet()
        yield from self._each_cabinet()

    def _fleet(self) -> Iterator[Metric]:
        states = [cabinet.state for cabinet in self._cabinets]
        statuses = Counter(state.status for state in states)
        rows = [([str(status)], statuses[status]) for status in Status]
        yield self._family(GaugeMetricFamily, "cabinets", "Cabinets by status.", ["status"], rows)
        severities = Counter(alarm.severity for state in states for alarm in state.alarms)
        rows = [([str(severity)], severities[severity]) for severity in Severity]
        yield self._family(GaugeMetricFamily, "alarms", "Active alarms.", ["severity"], rows)

    def _each_cabinet(self) -> Iterator[Metric]:
        live = [cabinet for cabinet in self._cabinets if cabinet.state.status is Status.ONLINE]
        for field, name, scale, meaning in _MEASURES:
            known = ((c.name, getattr(c.state, field)) for c in live)
            rows = [([cabinet], value * scale) for cabinet, value in known if value is not None]
            yield self._gauge(name, meaning, [], rows)
        rows = [([c.name], c.state.power is Power.BATTERY) for c in live if c.state.power]
        yield self._gauge("on_battery", "1 while the battery carries the load.", [], rows)
        for field, choices, meaning in _CHOICES:
            rows = [
                ([c.name, str(choice)], getattr(c.state, field) is choice)
                for c in (live if field == "stage" else self._cabinets)
                for choice in choices
            ]
            yield self._gauge(field, meaning, [field], rows)
        alarms = Counter(
            (c.name, a.code, str(a.severity)) for c in self._cabinets for a in c.state.alarms
        )
        rows = [(list(labels), count) for labels, count in alarms.items()]
        yield self._gauge("alarms", "Active alarms by code.", ["code", "severity"], rows)
        for name, meaning in _CABINET_COUNTERS:
            rows = [([c.name], getattr(c, name)) for c in self._cabinets]
            yield self._family(CounterMetricFamily, f"cabinet_{name}", meaning, ["cabinet"], rows)

    def _gauge(self, name: str, meaning: str, labels: list[str], rows: _Rows) -> Metric:
        labels = ["cabinet", *labels]
        return self._family(GaugeMetricFamily, f"cabinet_{name}", meaning, labels, rows)

    def _family(
        self, kind: _Kind, name: str, meaning: str, labels: list[str], rows: _Rows
    ) -> Metric:
        family = kind(f"jarwatch_{name}", meaning, labels=["site", *labels])
        for values, number in rows:
            family.add_metric([self._site, *values], float(number))
        return family
