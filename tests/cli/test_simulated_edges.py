import pytest

from jarwatch.errors import BadInputError
from jarwatch.simulated_edges import Outages, simulate_site
from jarwatch_schemas.site.loader import parse_site
from tests.support.servers import free_port
from tests.support.sites import write_site


def test_cabinets_take_turns_to_lose_mains():
    outages = Outages(every_s=600, lasting_s=100)
    for turn, starts_s in ((0.0, [60, 660]), (0.5, [360, 960])):
        dark = [second for second in range(1200) if not outages.mains_at(second, turn)]
        assert dark == [start_s + second for start_s in starts_s for second in range(100)]
    assert all(Outages(0, 100).mains_at(second, 0.0) for second in range(1200))


async def test_a_wired_cabinet_is_not_simulated_unless_it_is_named(tmp_path):
    with pytest.raises(BadInputError, match="--cabinet"):
        await simulate_site(write_site(tmp_path, free_port(), wired=True), (), Outages(0, 0))


@pytest.mark.parametrize(
    "equipment",
    [
        'upsd = { ups = "rack", port = PORT, read = true }',
        'monitor = { map = "robotina", host = "127.0.0.1", port = PORT }',
        've_direct.a = { device = "unplugged" }',
    ],
)
async def test_nor_is_one_that_bought_equipment_measures(equipment):
    head = (
        'site = "hq"\nmqtt.port = PORT\n[cabinets.ups1]\nbattery = "csb-gp12400"\nstrings.a = 4\n'
    )
    site = parse_site((head + equipment).replace("PORT", str(free_port())))
    with pytest.raises(BadInputError, match="--cabinet"):
        await simulate_site(site, (), Outages(0, 0))
