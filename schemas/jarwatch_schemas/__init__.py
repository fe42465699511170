"""The contracts between jarwatch's parts: topics, messages, the site file and battery profiles.

`__all__` is kept from release to release. It includes the type of every field of the messages and
of `Site`. For a table of the site file, only its fields are kept; its methods may change.
"""

from jarwatch_schemas.alarms import AlarmTuning
from jarwatch_schemas.commands import JarStatus, Reply, ReplyCode
from jarwatch_schemas.messages import (
    Acknowledgement,
    Action,
    Alarm,
    Answers,
    BankFault,
    BankOutputs,
    BankVerdict,
    Cause,
    ChargeEnd,
    Event,
    EventKind,
    Frame,
    LastTest,
    Outputs,
    Power,
    Quality,
    Ripple,
    SensorFaults,
    Setpoint,
    Severity,
    ShutdownOrder,
    Stage,
    StagePhase,
    StageStatus,
    State,
    Status,
    StringFrame,
    StringQuality,
    Supply,
    UpsReport,
)
from jarwatch_schemas.profile import Profile, TableRow
from jarwatch_schemas.site.accounts import Account
from jarwatch_schemas.site.battery_tests import BatteryTests
from jarwatch_schemas.site.broker import Login, Mqtt, Tls
from jarwatch_schemas.site.charger import Bits, Charger, Register, RegisterMap
from jarwatch_schemas.site.console import ConsoleUser, Http, Role
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.gateway import (
    BacnetSettings,
    GatewaySettings,
    ModbusSettings,
    SnmpSettings,
    SnmpUser,
    TrapReceiver,
)
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.wiring import (
    Calibration,
    Chip,
    Current,
    Ntc,
    RippleCurrent,
    RippleVoltage,
    StringVoltage,
    StringWiring,
    Switch,
    TapGroup,
)
from jarwatch_schemas.site.health import HealthSettings
from jarwatch_schemas.site.history import HistorySettings, Influx, SpoolSettings
from jarwatch_schemas.site.integrations import HomeAssistant, Notify, Nut, NutUser, Upsd
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSettings, ChargeMode, Pulse, Site
from jarwatch_schemas.site.monitor import Monitor, VeDirect
from jarwatch_schemas.site.switched_bank import BankBattery, BankSettings
from jarwatch_schemas.topics import Leaf, topic

__all__ = [
    "Account",
    "Acknowledgement",
    "Action",
    "Alarm",
    "AlarmTuning",
    "Answers",
    "BacnetSettings",
    "BankBattery",
    "BankFault",
    "BankOutputs",
    "BankSettings",
    "BankVerdict",
    "BatteryTests",
    "Bits",
    "CabinetSettings",
    "Calibration",
    "Cause",
    "ChargeEnd",
    "ChargeMode",
    "Charger",
    "Chip",
    "ConsoleUser",
    "Current",
    "Event",
    "EventKind",
    "Frame",
    "GatewaySettings",
    "Hardware",
    "HealthSettings",
    "HistorySettings",
    "HomeAssistant",
    "Http",
    "Influx",
    "JarStatus",
    "LastTest",
    "Leaf",
    "Login",
    "ModbusSettings",
    "Monitor",
    "Mqtt",
    "Notify",
    "Ntc",
    "Nut",
    "NutUser",
    "Outputs",
    "Power",
    "Profile",
    "Pulse",
    "Quality",
    "Register",
    "RegisterMap",
    "Reply",
    "ReplyCode",
    "Ripple",
    "RippleCurrent",
    "RippleVoltage",
    "Role",
    "Secret",
    "SensorFaults",
    "Setpoint",
    "Severity",
    "ShutdownOrder",
    "Site",
    "SiteError",
    "SnmpSettings",
    "SnmpUser",
    "SpoolSettings",
    "Stage",
    "StagePhase",
    "StageStatus",
    "State",
    "Status",
    "StringFrame",
    "StringQuality",
    "StringVoltage",
    "StringWiring",
    "Supply",
    "Switch",
    "TableRow",
    "TapGroup",
    "Tls",
    "TrapReceiver",
    "UpsReport",
    "Upsd",
    "VeDirect",
    "load_site",
    "topic",
]
