import pytest

from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from tests.support.sites import COMPLETE

OTHER = '[cabinets.ups2]\nbattery = "vrla24"\nstrings = { a = 1, b = 1 }\n'


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('renamed_from = "ups1"', "cabinets.ups1.renamed_from .* still in use"),
        (f'renamed_from = "ups2"\n{OTHER}', "still in use"),
        (f'renamed_from = "x"\n{OTHER}renamed_from = "x"', "cabinets.ups2.renamed_from"),
        ('renamed_from = "../x"', "cabinets.ups1.renamed_from"),
        ('strings_renamed_from = { old = "a" }', "there is no string old"),
        (OTHER + 'strings_renamed_from = { a = "b", b = "a" }', "still in use"),
        (OTHER + 'strings_renamed_from = { a = "x", b = "x" }', "still in use"),
    ],
)
def test_a_renaming_that_could_mix_two_pasts_is_refused(lines, words):
    with pytest.raises(SiteError, match=words):
        parse_site(COMPLETE + lines)


def test_the_edge_and_the_controller_need_not_both_have_the_old_names():
    lines = 'renamed_from = "x"\nstrings_renamed_from = { a = "y" }'
    plain, renamed = (parse_site(COMPLETE + more).cabinet("ups1") for more in ("", lines))
    assert plain.fingerprint() == renamed.fingerprint()
