"""A cabinet's wiring and calibration."""

from collections.abc import Mapping

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.base import Section


class Hardware(Section):
    def check_fits(self, strings: Mapping[str, int], profile: Profile) -> None:
        """Raise `FieldError` unless this wiring measures these strings."""
