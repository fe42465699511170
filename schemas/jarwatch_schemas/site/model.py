"""The site file: one TOML file that serves the controller and every edge."""

import hashlib
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jarwatch_schemas.alarms import ALARMS, AlarmRule, AlarmTuning, tuned_rules
from jarwatch_schemas.bank_relays import Bank
from jarwatch_schemas.messages import MAX_JARS, MAX_STRINGS
from jarwatch_schemas.profile import (
    LEAD_ACID_ONLY,
    Profile,
    names_lithium,
    shipped_kinds,
    shipped_profiles,
)
from jarwatch_schemas.site.accounts import Account
from jarwatch_schemas.site.battery_tests import BatteryTests
from jarwatch_schemas.site.broker import Login, Mqtt
from jarwatch_schemas.site.charger import Charger
from jarwatch_schemas.site.console import Http
from jarwatch_schemas.site.errors import FieldError, SiteError, suggest, within
from jarwatch_schemas.site.field_types import Name, Section, SitePath
from jarwatch_schemas.site.fingerprint import JAR_HOT_BASELINE, LOCAL, differences
from jarwatch_schemas.site.gateway import MAX_NUMBER, GatewaySettings
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.health import HealthSettings
from jarwatch_schemas.site.history import HistorySettings, Influx, SpoolSettings
from jarwatch_schemas.site.integrations import (
    HomeAssistant,
    Notify,
    Nut,
    NutUser,
    Upsd,
    cabinets_named,
)
from jarwatch_schemas.site.monitor import Monitor, VeDirect, check_shunts_fit
from jarwatch_schemas.site.switched_bank import BankSettings


class ChargeMode(StrEnum):
    OBSERVE = "observe"
    FOUR_STATE = "four_state"
    CONSTANT_VOLTAGE = "constant_voltage"
    CONSTANT_CURRENT = "constant_current"
    CC_CV = "cc_cv"
    PULSE = "pulse"
    REFLEX = "reflex"


class Pulse(Section):
    """The rhythm of the bulk stage in the pulse and reflex modes."""

    charge_s: float = Field(50.0, ge=2)
    """How long each pulse charges."""
    discharge_s: float = Field(2.0, ge=1, le=10)
    """Reflex only: time on the test load after each charge."""
    rest_s: float = Field(10.0, ge=2)
    """The rest before the next pulse."""


class CabinetSettings(Section):
    battery: str
    """A profile under `[batteries]`, or a built-in one."""
    strings: dict[Name, Annotated[int, Field(ge=1, le=MAX_JARS)]] = Field(
        min_length=1, max_length=MAX_STRINGS
    )
    """The jars in each parallel string."""
    description: str = Field("", max_length=200)
    """Shown to people beside the cabinet's name."""
    number: int | None = Field(None, ge=1, le=MAX_NUMBER)
    """Its Modbus unit and its range of BACnet objects, on the gateway."""
    renamed_from: Name | None = None
    """The cabinet's earlier name. Its history and all that was learnt move to the new name."""
    strings_renamed_from: dict[Name, Name] = {}
    """The same for strings, as `{ new = "old" }`."""
    charge_mode: ChargeMode = ChargeMode.OBSERVE
    """How jarwatch drives the charger; `observe` leaves it alone."""
    shutdown_lead_s: float = Field(120.0, ge=0, le=7200)
    """The warning time: how long servers need to shut down. 0 signals them only at the cutoff."""
    confirm_s: float = Field(2.5, ge=0.5, le=60)
    """How long a jar must stay under its cutoff before the load is disconnected."""
    restore_delay_s: float = Field(30.0, ge=0)
    """How long mains must be back before the load is restored."""
    restore_timeout_s: float = Field(4 * 3600.0, gt=0)
    """After this long on mains the load is restored, whatever charge has been measured."""
    power_cycle_s: float = Field(10.0, ge=1, le=600)
    """How long the load stays off so that halted servers start again."""
    load_w: float | None = Field(None, gt=0)
    """The expected DC load, for the runtime before any outage has shown it."""
    current_deadband_a: float | None = Field(None, ge=0)
    """A string current smaller than this may be the sensor's offset."""
    stale_after_s: float = Field(10.0, ge=1)
    """The cabinet is stale after this long without a frame."""
    offline_after_s: float = Field(60.0, ge=1)
    """The cabinet is offline after this long without a frame."""
    lease_s: float = Field(30.0, ge=3, le=300)
    """How long a setpoint holds unless it is renewed."""
    test_load: bool = False
    """Whether a switched test load is fitted across the battery."""
    pulse: Pulse = Pulse()
    tests: BatteryTests = BatteryTests()
    health: HealthSettings = HealthSettings()
    alarms: dict[str, AlarmTuning] = {}
    """This cabinet's own alarm settings. Each key that is given overrides the site's."""
    bank: BankSettings | None = None
    """Makes this a switched bank. Leave `strings` out: each battery is a string of one jar."""
    hardware: Hardware | None = None
    monitor: Monitor | None = None
    ve_direct: dict[Name, VeDirect] = {}
    charger: Charger | None = None
    mqtt: Login | None = None
    """The edge's own broker account; the site's if left out."""
    upsd: Upsd | None = None

    @property
    def has_own_edge(self) -> bool:
        """Whether `jarwatch edge` reads this cabinet. If not, another maker's device does."""
        return self.hardware is not None or self.reads_equipment

    @property
    def reads_equipment(self) -> bool:
        """Whether the edge reads a monitor, a shunt or the UPS."""
        return bool(self.monitor or self.ve_direct or (self.upsd and self.upsd.read))

    @property
    def has_contactor(self) -> bool | None:
        """None for another maker's device, whose wiring the site file does not give."""
        if not self.has_own_edge:
            return None
        return self.hardware is not None and "disconnect" in self.hardware.outputs

    @property
    def ups_runs_tests(self) -> bool:
        """Whether a battery test is the UPS's own, because jarwatch cannot lower its charger."""
        if not (self.upsd and self.upsd.username) or self.charge_mode is not ChargeMode.OBSERVE:
            return False
        return self.upsd.battery_test or self.tests.interval_days is not None

    @model_validator(mode="before")
    @classmethod
    def _batteries_are_strings(cls, given: Any) -> Any:
        match given:
            case {"bank": {"batteries": dict(batteries)}}:
                return {"strings": dict.fromkeys(map(str, batteries), 1)} | given
        return given

    @model_validator(mode="after")
    def _renamed_strings_resolve(self) -> Self:
        old_names = list(self.strings_renamed_from.values())
        for new, old in self.strings_renamed_from.items():
            field = f"strings_renamed_from.{new}"
            if self.bank:
                raise FieldError(field, old, "a bank's batteries keep their numbers; remove it")
            if new not in self.strings:
                raise FieldError(field, old, f'there is no string {new}; write {{ new = "old" }}')
            if old in self.strings or old_names.count(old) > 1:
                raise FieldError(field, old, "that name is still in use; give a name that is not")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bank:
            if list(self.strings.items()) != [(str(number), 1) for number in self.bank.batteries]:
                raise FieldError("strings", self.strings, "a bank's batteries give this; remove it")
            if self.charger or self.charge_mode is not ChargeMode.OBSERVE:
                field = "charger" if self.charger else "charge_mode"
                raise FieldError(field, None, "a bank's chargers regulate themselves; remove it")
            if self.monitor or self.ve_direct:
                field = "monitor" if self.monitor else "ve_direct"
                raise FieldError(field, None, "a bank needs its own fast sensors; remove it")
        if self.hardware and not self.hardware.strings and (self.bank or not self.reads_equipment):
            fix = "is required; add its wiring, or a monitor, a shunt or a UPS that measures it"
            raise FieldError(f"hardware.strings.{next(iter(self.strings))}", None, fix)
        check_shunts_fit(self.ve_direct, self.strings)
        self._check_serial_ports()
        if self.charge_mode is ChargeMode.REFLEX and not self.test_load:
            raise FieldError("charge_mode", "reflex", "needs a test load: set test_load = true")
        if self.tests.resistance_every_days and not self.test_load:
            days = self.tests.resistance_every_days
            raise FieldError("tests.resistance_every_days", days, "needs test_load = true")
        if self.upsd:
            self._check_upsd(self.upsd)
        observed = self.charge_mode is ChargeMode.OBSERVE
        if self.tests.interval_days and observed and not self.ups_runs_tests:
            raise FieldError(
                "tests.every_days" if self.tests.every_days else "tests.weekday",
                self.tests.every_days or self.tests.weekday,
                "a test lowers the charger, so it needs a charge_mode other than observe; "
                "or add a login under upsd, so that the UPS runs its own test",
            )
        return self

    def _check_upsd(self, upsd: Upsd) -> None:
        for setting in ("read", "battery_test", "cycle_output") if self.bank else ():
            if getattr(upsd, setting):
                raise FieldError(f"upsd.{setting}", True, "a switched bank is no UPS; remove it")
        if upsd.battery_test and self.charge_mode is not ChargeMode.OBSERVE:
            fix = "jarwatch drives this charger, and so runs the test itself; remove it"
            raise FieldError("upsd.battery_test", True, fix)
        if upsd.cycle_output and self.has_contactor:
            fix = "the disconnect contactor already cycles the load; remove one of them"
            raise FieldError("upsd.cycle_output", True, fix)

    def _check_serial_ports(self) -> None:
        tables: dict[str, Charger | Monitor | VeDirect | None]
        tables = {"charger": self.charger, "monitor": self.monitor}
        tables |= {f"ve_direct.{name}": shunt for name, shunt in self.ve_direct.items()}
        users: dict[str, str] = {}
        for name, table in tables.items():
            if table and table.device and (first := users.setdefault(table.device, name)) != name:
                fix = f"is used by {first} too; give each its own serial port"
                raise FieldError(f"{name}.device", table.device, fix)


class CabinetSpec(Section):
    """One cabinet with every setting that decisions use. Edge and controller must share them."""

    site: str
    name: str
    settings: CabinetSettings
    profile: Profile
    alarms: dict[str, AlarmRule] = Field(default_factory=tuned_rules)
    bank: Bank | None = None
    shutdown_stages: dict[str, NutUser] = {}
    """Only the controller uses these, so an edge may have others."""

    def profile_of(self, string: str) -> Profile:
        return self.bank.profiles[int(string)] if self.bank else self.profile

    @property
    def drives_charger(self) -> bool:
        return self.settings.charge_mode is not ChargeMode.OBSERVE

    @property
    def series_cells(self) -> int:
        return self.profile.cells * max(self.settings.strings.values())

    @property
    def capacity_ah(self) -> float:
        return self.profile.capacity_ah * len(self.settings.strings)

    def fingerprint(self) -> str:
        """Equal on two machines when they would protect and charge alike."""
        text = differences(self.settings, LOCAL)
        for profile in self.bank.profiles.values() if self.bank else [self.profile]:
            text += differences(profile)
        hot = self.alarms["jar_hot"]
        limits = hot.raise_at, hot.clear_at, hot.delay_s
        if limits != JAR_HOT_BASELINE or hot != ALARMS["jar_hot"]:
            text += repr(limits)
        return hashlib.sha256(text.encode()).hexdigest()[:12]


class Site(Section):
    version: Literal[1] = 1
    """The version of this file's format."""
    site: Name
    """The site's name, in every topic and in history."""
    data_dir: SitePath = Field(Path("data"), validate_default=True)
    """Where the controller and the edges keep their state."""
    mqtt: Mqtt = Mqtt()
    influxdb: Influx | None = None
    history: HistorySettings = HistorySettings()
    spool: SpoolSettings = SpoolSettings()
    http: Http | None = None
    nut: Nut | None = None
    notify: list[Notify] = []
    home_assistant: HomeAssistant | None = None
    gateway: GatewaySettings | None = None
    accounts: dict[Name, Account] = {}
    alarms: dict[str, AlarmTuning] = {}
    batteries: dict[str, Profile] = {}
    cabinets: dict[Name, CabinetSettings] = Field(min_length=1)

    @model_validator(mode="after")
    def _renamed_cabinets_resolve(self) -> Self:
        taken = set(self.cabinets)
        for name, cabinet in self.cabinets.items():
            if (old := cabinet.renamed_from) in taken:
                fix = "that name is still in use; give a name that is not, or remove this line"
                raise FieldError(f"cabinets.{name}.renamed_from", old, fix)
            taken |= {old} if old else set()
        return self

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        tuned_rules(self.alarms)
        if self.http and self.nut and self.http.port == self.nut.port:
            raise FieldError("nut.port", self.nut.port, "is http.port too; give each its own")
        for name, cabinet in self.cabinets.items():
            with within(f"cabinets.{name}"):
                self._check_cabinet(cabinet)
        self._check_numbers()
        named = [*cabinets_named(self.nut, self.notify, self.accounts)]
        named += self.gateway.cabinets_named() if self.gateway else ()
        for setting, name in named:
            if name not in self.cabinets:
                raise FieldError(setting, name, f"no such cabinet; {suggest(name, self.cabinets)}")
        if self.nut:
            self.nut.check_wakes(list(self.cabinets))
        for name, account in self.accounts.items():
            if account.home_assistant and self.home_assistant is None:
                setting = f"accounts.{name}.home_assistant"
                raise FieldError(setting, True, "needs a [home_assistant] table")
        return self

    def _check_numbers(self) -> None:
        holders: dict[int, str] = {}
        for name, cabinet in self.cabinets.items():
            if cabinet.number and (first := holders.setdefault(cabinet.number, name)) != name:
                fix = f"cabinet {first} has this number too; give each its own"
                raise FieldError(f"cabinets.{name}.number", cabinet.number, fix)

    def _check_cabinet(self, cabinet: CabinetSettings) -> None:
        profile = self._profile(cabinet.battery)
        tuned_rules(cabinet.alarms, tuned_rules(self.alarms))
        if len(set(cabinet.strings.values())) > 1:
            raise FieldError(
                "strings", cabinet.strings, "parallel strings must have the same number of jars"
            )
        hardware, charger = cabinet.hardware, cabinet.charger
        if hardware:
            with within("hardware"):
                hardware.check_fits(cabinet.strings, profile)
                if charger and charger.protocol == "pmbus":
                    hardware.check_address_free(charger.bus, charger.address, "the charger")
                if cabinet.test_load and not hardware.test_load:
                    raise FieldError("test_load", None, "is required by test_load = true")
        if bank := self._bank(cabinet):
            bank.check_fits(profile, hardware)
        if charger and cabinet.charge_mode is not ChargeMode.OBSERVE:
            pulsed = cabinet.charge_mode in (ChargeMode.PULSE, ChargeMode.REFLEX)
            with within("charger"):
                charger.check_fits(max(cabinet.strings.values()), profile, pulsed=pulsed)

    def _bank(self, cabinet: CabinetSettings) -> Bank | None:
        if cabinet.bank is None:
            return None
        profiles = {}
        for number, fitted in cabinet.bank.batteries.items():
            with within(f"bank.batteries.{number}"):
                profiles[number] = self._profile(fitted.battery or cabinet.battery)
        return Bank(settings=cabinet.bank, profiles=profiles)

    def _profile(self, name: str) -> Profile:
        if profile := self.batteries.get(name) or shipped_profiles().get(name):
            return profile
        if names_lithium(name):
            raise FieldError("battery", name, LEAD_ACID_ONLY)
        if name in shipped_kinds():
            fix = f'needs a capacity: add [batteries.mine] with based_on = "{name}" and capacity_ah'
            raise FieldError("battery", name, f'{fix}, and write battery = "mine"')
        known = [*self.batteries, *shipped_profiles()]
        raise FieldError("battery", name, f"no such battery profile; {suggest(name, known)}")

    def edge_dir(self, cabinet: str) -> Path:
        """Where a cabinet's edge keeps its latch and its spool."""
        return self.data_dir / "edge" / cabinet

    def cabinet(self, name: str) -> CabinetSpec:
        if (settings := self.cabinets.get(name)) is None:
            raise SiteError(
                f"site {self.site} has no cabinet {name!r}; {suggest(name, self.cabinets)}"
            )
        return CabinetSpec(
            site=self.site,
            name=name,
            settings=settings,
            profile=self._profile(settings.battery),
            alarms=tuned_rules(settings.alarms, tuned_rules(self.alarms)),
            bank=self._bank(settings),
            shutdown_stages=self.nut.stages_of(name) if self.nut else {},
        )
