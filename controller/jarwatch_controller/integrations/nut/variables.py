"""A cabinet's state in NUT's variable names."""

from importlib.metadata import version
from typing import NamedTuple

from jarwatch_schemas.alarms import WORN
from jarwatch_schemas.messages import Power, Severity, Stage, State
from jarwatch_schemas.site.model import CabinetSpec

VERSION = version("jarwatch")

_CHARGING_C = 0.01
"""Where the charger is only observed, a current above this is a charge and not float."""


class Variable(NamedTuple):
    value: str | float | None
    description: str

    @property
    def text(self) -> str:
        """The protocol forbids exponents."""
        if isinstance(self.value, str):
            return self.value
        return f"{self.value:.3f}".rstrip("0").rstrip(".")

    @property
    def type(self) -> str:
        return f"STRING:{len(self.value)}" if isinstance(self.value, str) else "NUMBER"


def variables(spec: CabinetSpec, state: State, *, stop: bool) -> dict[str, Variable]:
    """Unknown values are left out. `stop` says that the servers must shut down."""
    settings = spec.settings
    worn = {(alarm.string, alarm.jar) for alarm in state.alarms if alarm.code in WORN}
    alarms = "; ".join(a.message for a in state.alarms if a.severity is not Severity.INFO)
    charger = _charger_status(spec, state)
    status = _status(state, charger, stop=stop, worn=bool(worn))
    maker, model = Variable("jarwatch", "Manufacturer"), Variable(settings.battery, "Battery")
    string_v = spec.profile.nominal_v * max(settings.strings.values())
    nominal_v = settings.bank.load_v if settings.bank else string_v
    load_pct, load_w = _load(spec, state)
    # Some clients halt at once if a UPS on battery gives no charge.
    charge_pct = state.guessed_soc_pct if state.soc_pct is None else state.soc_pct
    known = {
        "battery.capacity": Variable(
            None if spec.bank else spec.capacity_ah, "Rated capacity (Ah)"
        ),
        "battery.charge": Variable(_whole(charge_pct), "Charge of the weakest jar (%)"),
        "battery.charger.status": Variable(charger, "What the charger is doing"),
        "battery.current": Variable(state.current_a, "Current, positive when charging (A)"),
        "battery.packs": Variable(sum(settings.strings.values()), "Number of jars"),
        "battery.packs.bad": Variable(len(worn), "Number of jars to replace"),
        "battery.runtime": Variable(_whole(state.runtime_s), "Time to the cutoff (s)"),
        "battery.runtime.low": Variable(
            settings.shutdown_lead_s, "Warning time before the cutoff (s)"
        ),
        "battery.temperature": Variable(state.temperature_c, "Hottest jar (degrees C)"),
        "battery.type": Variable("PbAc", "Chemistry"),
        "battery.voltage": Variable(state.voltage_v, "Voltage (V)"),
        "battery.voltage.nominal": Variable(nominal_v, "Nominal voltage (V)"),
        "device.description": Variable(settings.description or None, "Description"),
        "device.location": Variable(spec.site, "Site"),
        "device.mfr": maker,
        "device.model": model,
        "device.type": Variable("ups", "Device type"),
        "driver.name": Variable("jarwatch", "Driver"),
        "driver.version": Variable(VERSION, "Driver version"),
        "ups.alarm": Variable(alarms or None, "Active alarms, most severe first"),
        "ups.load": Variable(_whole(load_pct), "Load (% of the rating)"),
        "ups.mfr": maker,
        "ups.model": model,
        "ups.realpower": Variable(_whole(load_w), "Load (W)"),
        "ups.status": Variable(status, "UPS status"),
        "ups.test.result": Variable("In progress" if state.testing else None, "Battery test"),
    }
    return {name: variable for name, variable in known.items() if variable.value is not None}


def _status(state: State, charger: str | None, *, stop: bool, worn: bool) -> str:
    """Never ALARM, OFF or CAL, not even in a test.

    From 2.8.1, upsmon takes one failed poll after such a flag for a dead UPS and stops its host,
    and 2.8.1 itself never clears CAL. LB comes only with FSD, because upsmon acts on OB with LB.
    """
    on_battery = state.power is Power.BATTERY
    flags = {
        "FSD": stop,
        "OL": not on_battery,
        "OB": on_battery,
        "LB": stop and on_battery,
        "RB": worn,
        "CHRG": charger == "charging",
        "DISCHRG": charger == "discharging",
    }
    return " ".join(flag for flag, shown in flags.items() if shown)


def _load(spec: CabinetSpec, state: State) -> tuple[float | None, float | None]:
    """In percent and in watts. The UPS's own figures come first.

    Without them, the load is known only in an outage: it is the power that the battery gives.
    """
    load_pct, load_w = (state.ups.load_pct, state.ups.load_w) if state.ups else (None, None)
    measured = state.power is Power.BATTERY and not state.current_estimated
    if load_w is None and measured and state.voltage_v and state.current_a is not None:
        load_w = max(-state.current_a, 0.0) * state.voltage_v
    rated_w = spec.settings.upsd.rated_w if spec.settings.upsd else None
    if load_pct is None and load_w is not None and rated_w:
        load_pct = 100 * load_w / rated_w
    return load_pct, load_w


def _charger_status(spec: CabinetSpec, state: State) -> str | None:
    if state.power is Power.BATTERY or state.testing:
        return "discharging"
    if state.stage is not None:
        return {Stage.FLOAT: "floating", Stage.OFF: "resting"}.get(state.stage, "charging")
    if state.current_a is None:
        return None
    return "charging" if state.current_a > _CHARGING_C * spec.capacity_ah else "floating"


def _whole(value: float | None) -> int | None:
    """Some clients read these as integers."""
    return None if value is None else round(value)
