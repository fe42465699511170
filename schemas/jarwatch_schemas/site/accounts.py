"""Building systems' broker accounts."""

from jarwatch_schemas.site.base import Section


class Account(Section):
    """What one building system may do on the broker."""
