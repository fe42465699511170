"""The battery profiles that a site file may name without defining them."""

from collections.abc import Mapping

from jarwatch_schemas.profile import Profile


def shipped_profiles() -> Mapping[str, Profile]:
    return {}
