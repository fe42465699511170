"""Choose the battery profile from the flags --battery, --site, --capacity-ah and --cells."""

from typing import Any, NamedTuple

from pydantic import ValidationError

from jarwatch.errors import BadInputError
from jarwatch.flags import BatteryFlags, explain_value
from jarwatch.terminal import count
from jarwatch_schemas.alarms import AlarmTuning
from jarwatch_schemas.profile import LEAD_ACID_ONLY, Profile, catalogue, names_lithium
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSpec, Site

_USUAL_CELLS = 6
_FLAGS = {"capacity_ah": "--capacity-ah", "cells": "--cells", "cutoff": "--end-v-per-cell"}


class BatteryChoice(NamedTuple):
    profile: Profile
    cabinet: CabinetSpec | None
    """The site's cabinet, if the flags select one."""
    tuning: dict[str, AlarmTuning]
    """The site's changes to the alarm table."""


class Pack(NamedTuple):
    """Parallel strings of identical jars."""

    profile: Profile
    jars: int
    strings: int = 1

    def __str__(self) -> str:
        strings = f"{self.strings} strings of " if self.strings > 1 else ""
        jar = f"{self.profile.nominal_v} V, {self.profile.capacity_ah:g} Ah"
        return f"{strings}{count(self.jars, 'jar')} of {jar}"


def choose_battery(
    flags: BatteryFlags, end_v_per_cell: float | None = None, cabinet_name: str | None = None
) -> BatteryChoice:
    site = load_site(flags.site) if flags.site else None
    cabinet = _cabinet(site, cabinet_name, flags.battery) if site else None
    fields = _named(flags.battery, site) if flags.battery else {}
    if cabinet and not flags.battery:
        fields = cabinet.profile.model_dump(exclude_defaults=True)
    given = {"capacity_ah": flags.capacity_ah, "cells": flags.cells}
    fields |= {name: value for name, value in given.items() if value is not None}
    if end_v_per_cell is not None:
        fields |= {"cutoff": [(1.0, end_v_per_cell)], "cutoff_mv_per_cell_per_c": 0.0}
    known = {**catalogue().get(fields.get("based_on", ""), {}), **fields}
    if "capacity_ah" not in known:
        raise BadInputError(
            "the capacity is missing. Give a jar's capacity with --capacity-ah, or name a "
            "profile that includes it with --battery."
        )
    try:
        profile = Profile.model_validate({"cells": known.get("cells", _USUAL_CELLS), **fields})
    except ValidationError as error:
        raise BadInputError(_explain(error)) from None
    return BatteryChoice(profile, cabinet, site.alarms if site else {})


def _cabinet(site: Site, name: str | None, battery: str | None) -> CabinetSpec | None:
    if name is None and battery:
        return None
    if name is None and len(site.cabinets) > 1:
        raise BadInputError(
            f"the site has the cabinets {', '.join(list(site.cabinets)[:12])}; "
            "choose with --cabinet, or name a profile with --battery"
        )
    return site.cabinet(name or next(iter(site.cabinets)))


def _named(name: str, site: Site | None) -> dict[str, Any]:
    own = site.batteries if site else {}
    if name in own:
        return own[name].model_dump(exclude_defaults=True)
    if names_lithium(name):
        raise BadInputError(f"--battery {name}: {LEAD_ACID_ONLY}")
    if name not in catalogue():
        raise BadInputError(
            f"--battery {name}: no such profile; {suggest(name, [*own, *catalogue()])}"
        )
    return {"based_on": name}


def _explain(error: ValidationError) -> str:
    """The first problem, with the flag that the user typed in place of the profile's field."""
    problem = error.errors()[0]
    if isinstance(cause := problem.get("ctx", {}).get("error"), FieldError):
        return f"{_FLAGS.get(cause.field, cause.field)} {cause.value}: {cause}"
    field = str(problem["loc"][0])
    value = f" {problem['input']}:" if cause else ""
    return f"{_FLAGS.get(field, field)}{value} {explain_value(error)}"
