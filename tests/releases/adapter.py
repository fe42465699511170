"""Every name that these tests need and that release 1 did not offer.

This file runs on release 1 and on today's code. When a name moves, give `_find` its new place
first, and keep the old one.
"""

from pkgutil import resolve_name


def _find(*places):
    for place in places[:-1]:
        try:
            return resolve_name(place)
        except (ImportError, AttributeError):
            continue
    return resolve_name(places[-1])


def alarm_codes():
    return list(_find("jarwatch_schemas.alarms:ALARMS"))


def battery_names():
    """The profiles that a site file may name, and the kinds that it may base one on."""
    profiles = _find(
        "jarwatch_schemas.profile:shipped_profiles", "jarwatch_schemas.shipped:shipped_profiles"
    )
    kinds = _find(
        "jarwatch_schemas.profile:shipped_kinds", "jarwatch_schemas.shipped:shipped_kinds"
    )
    return [*profiles(), *kinds()]


def typer_app():
    return _find("jarwatch.main:build_app")()


def asyncapi_yaml():
    """Generated from the code at this moment, not read from docs/."""
    return _find("scripts.reference.interface:files")()["reference/asyncapi.yaml"]


def settings_id(site, cabinet):
    """What an edge sends as `settings_id`."""
    return site.cabinet(cabinet).fingerprint()


def emulated_edge(site, cabinet, plant):
    """The real agent, drivers and spool, over emulated chips that measure `plant`.

    `edge.py` uses its `run`, `cycle`, `apply`, `orders_received` and `link.connected`.
    """
    hardware = _find(
        "jarwatch_simulator.emulated_hardware:EmulatedHardware", "jarwatch_simulator.rig:Rig"
    )
    board = hardware(site.cabinet(cabinet), plant.terminals).board()
    port = _find("jarwatch_simulator.plant:SimulatedChargerPort")
    charger = port(plant.charger) if hasattr(plant, "charger") else None
    spool = _find("jarwatch_edge.spool:Spool")(site, cabinet)
    return _find("jarwatch_edge.agent:EdgeAgent")(site, cabinet, board, charger, spool)


def plant_for(site, cabinet):
    spec = site.cabinet(cabinet)
    if spec.bank:
        return _find(
            "jarwatch_simulator.switched_bank.plant:BankPlant",
            "jarwatch_simulator.bank.plant:BankPlant",
        )(spec.bank)
    plant = _find("jarwatch_simulator.plant:Plant")
    return plant(spec.profile, spec.settings.strings, load_w=spec.settings.load_w)
