"""The battery profiles that a site file may name without defining them."""

from collections.abc import Mapping
from functools import cache

from jarwatch_schemas.profile import Profile, catalogue


@cache
def shipped_profiles() -> Mapping[str, Profile]:
    return {
        name: Profile.model_validate(entry)
        for name, entry in catalogue().items()
        if "capacity_ah" in entry
    }


def shipped_kinds() -> list[str]:
    """Entries such as `agm`, which need `based_on` and a capacity to become a profile."""
    return [name for name in catalogue() if name not in shipped_profiles()]
