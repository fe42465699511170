"""The edge and controller under test. The campaign and the sweep import them only from here."""

import os
from datetime import UTC, datetime

from tests.campaign.runner import RELEASE_1_VARIABLE

if os.environ.get(RELEASE_1_VARIABLE):
    from tests.campaign.product import release_1 as product
else:
    from tests.campaign.product import today as product

EPOCH = datetime(2026, 3, 1, tzinfo=UTC)


def make_spec(profile, settings):
    """A cabinet from the fields of its battery profile and of its settings."""
    return product.CabinetSpec(
        site="hq",
        name="ups1",
        settings=product.CabinetSettings(battery="test", **settings),
        profile=product.Profile(**profile),
    )
