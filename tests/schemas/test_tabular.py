import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jarwatch_schemas.tabular import TableError, decimal_mark, parse_number, read_rows


def cells(folder, data, **options):
    (folder / "table").write_bytes(data)
    return [row.cells for row in read_rows(folder / "table", **options)]


@pytest.mark.parametrize(
    "text",
    [
        'a,b\n"1,5",2\n',
        "a;b\r\n\r\n;\r\n1,5;2",
        "a\tb\r1,5\t2\r",
        "sep=~\na~b\n1,5~2\n",
        ' a | b \n "1,5" | 2 \n\x00\x00',
        "\ufeffa;b\n\ufeff1,5;2\n",
    ],
)
def test_separators_quotes_padding_and_line_endings(tmp_path, text):
    assert cells(tmp_path, text.encode()) == [["a", "b"], ["1,5", "2"]]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("utf-16-le", "°C"),
        ("utf-32", "°C"),
        ("cp1252", "Stärke °C"),
        ("cp1251", "Напряжение батареи"),
    ],
)
def test_an_encoding_is_found_and_declared(tmp_path, encoding, word):
    assert cells(tmp_path, f"time,{word}\n1,2\n".encode(encoding))[0] == ["time", word]
    assert "encoded as" in read_rows(tmp_path / "table").assumptions[0]


def test_rows_keep_the_lines_that_an_editor_shows(tmp_path):
    (tmp_path / "table").write_text('a,"two\nlines"\n\n1,2\n')
    assert [row.line for row in read_rows(tmp_path / "table")] == [1, 4]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b'a,b\n1,"2\n3,4\n5,6\n', "line 2 opens a quote"),
        pytest.param(b"a,b\n1," + b"9" * 200_000, "line 2 has a cell of over", id="long cell"),
        pytest.param(b"[" * 2_000_000, "over a million characters", id="long line"),
        (b"PK\x03\x04 cut short", "cannot open this as a spreadsheet"),
        (b"\x1f\x8b\x08 packed", "compressed"),
        (b"%PDF-1.7", "neither text nor a spreadsheet"),
    ],
)
def test_what_is_no_table_is_refused(tmp_path, data, cause):
    with pytest.raises(TableError, match=cause):
        cells(tmp_path, data)


def test_a_stray_cell_that_would_take_all_memory_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "table.xlsx")
    with pytest.raises(TableError, match="stray cell"):
        read_rows(tmp_path / "table.xlsx")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path, cause in ((tmp_path / "nothing", "No such file"), (tmp_path, "not a regular file")):
        with pytest.raises(TableError, match=cause):
            read_rows(path)


@given(st.integers(-(10**9), 10**9), st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]))
def test_a_number_survives_any_grouping(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, decimal_mark([text])) == hundredths / 100


@pytest.mark.parametrize("text", ["12 V", "1,5", "1.2.3", "1e999", "1_000", "twelve"])
def test_what_is_no_number_is_refused(text):
    with pytest.raises(TableError):
        parse_number(text)


def test_three_digits_after_a_comma_prove_nothing():
    assert decimal_mark(["1,234", "0,5"]) == decimal_mark(["1,234"], ";") == ","
    assert decimal_mark(["1,234", "0.5"]) == "."
    with pytest.raises(TableError, match="decimals or thousands"):
        decimal_mark(["1,234"], "\t")
