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
