"""An import is refused and changes nothing, or its register survives an export and an import."""

import csv
import io
import re
from contextlib import closing, suppress
from datetime import date

import pytest
from hypothesis import event, given
from hypothesis import strategies as st
from pydantic import ValidationError

from jarwatch_controller.csv_export import register_rows
from jarwatch_controller.life.database import LifeFile
from jarwatch_controller.life.register import Entry, RegisterError, check
from jarwatch_controller.life.register_table import read_register
from jarwatch_schemas.tabular.writing import csv_text
from tests.fuzz.cases import cases, damaged
from tests.support.history import history_site

TODAY = date(2026, 3, 1)
TABLES = [
    "cabinet,string,jar,model,serial,fitted_on,removed_on,note\r\n"
    "ups1,a,1,HR 12,A1,2019-03-04,2024-03-04,\r\n"
    'ups1,a,1,HR 12,A2,2024-03-04,,"Müller, top shelf"\r\n'
    "ups1,a,2,HR 12,B1,2024-03-04,,'=1+1\r\n",
    "Batteries\n\nJar No.;Serial number;Fitted;Colour\n2;007;25.3.2024;grey\n1;008;4.3.2024;\n",
    "jar\tnote\tinstalled\n1\tleft\t4-Mar-24\n2\tright\t03/25/2024 10:00\n",
]
WORDS = [b",", b";", b"|", b'"', b"\n", b"# ", b"sep=", b"=", b"'", b"9", b"jar,", b"\n1,a"]
CAUSE = re.compile(
    r"line \d+|jar \d of string a|no line|not Unicode|neither text|separate cells|million char"
)
PIECES = [*"=+-@\uff1d;,|'\" \t\r\n\0\x1f\xa0\u200b\ufeff\u2028#1Aü电", "1E+5", "\n1,2", "a;b"]

texts = st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
labels = st.sampled_from(["", "A1", "A2"]) | texts
days = st.none() | st.sampled_from([date(1970, 1, 1), date(2024, 3, 4), TODAY])
rows = st.fixed_dictionaries(
    {"jar": st.integers(1, 2), "note": texts},
    optional={"model": labels, "serial": labels, "fitted_on": days, "removed_on": days},
)


class Register:
    """A real life file, which is emptied for each case."""

    def __init__(self, site, file):
        self._site, self._file, self._table = site, file, file.path.with_name("jars.csv")

    def empty(self):
        with self._file._transaction() as database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute("DELETE FROM register")

    def jars(self):
        return self._file.jars(self._site, "ups1")

    def enter(self, **fields):
        check(self._site, entry := Entry(cabinet="ups1", string="a", **fields), TODAY)
        self._file.enter([entry])

    def take(self, table):
        self._table.write_bytes(table)
        self._file.enter(read_register(self._table, self._site, None, TODAY))

    def check_round_trip(self):
        jars = self.jars()
        exported = csv_text(register_rows(jars))
        for separator in ",;\t":
            for row in csv.reader(io.StringIO(exported, newline=""), delimiter=separator):
                assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for cell in row)
        self.take(exported.encode())
        assert self.jars() == jars
        self.empty()
        self.take(exported.encode("utf-8-sig"))
        assert self.jars() == jars


@pytest.fixture(scope="module")
def register(tmp_path_factory):
    folder = tmp_path_factory.mktemp("register")
    with closing(LifeFile(folder / "life.sqlite")) as file:
        yield Register(history_site(folder), file)


@cases(250)
@given(damaged(st.sampled_from(TABLES), WORDS), st.sampled_from([None, date(2020, 1, 1)]))
def test_a_damaged_table(register, table, fitted_on):
    """With a date, jar 2 refuses another serial. Rows before that one have been written by then."""
    register.empty()
    register.enter(jar=2, serial="OLD", fitted_on=fitted_on)
    before = register.jars()
    try:
        register.take(table)
    except RegisterError as error:
        event("refused")
        message = str(error)
        assert CAUSE.search(message)
        assert len(message) < 1500
        assert message.isprintable()
        assert register.jars() == before
    else:
        event("accepted")
        register.check_round_trip()


@cases(150)
@given(st.lists(rows, min_size=1, max_size=5))
def test_odd_text_from_the_console(register, entries):
    register.empty()
    for fields in entries:
        with suppress(ValidationError, RegisterError):
            register.enter(**fields)
    register.check_round_trip()
