"""Turn a long table, with a row for each sensor or each jar, into one with a column for each."""

from collections.abc import Iterator
from dataclasses import replace

from jarwatch_logs.headings import JAR, Heading, read_heading
from jarwatch_logs.options import LogError
from jarwatch_logs.table import MAX_COLUMNS, Table, as_text, sample_columns
from jarwatch_logs.units import Quantity
from jarwatch_schemas.tabular import Cell, Row

_SENSOR = {"field", "entity", "sensor", "metric", "parameter", "variable", "channel", "signal"}
_SENSOR_TOO = {"name", "tag", "key", "type", "quantity", "measurement", "topic", "item"}
_VALUE = {"value", "val", "state", "reading", "wert"}
_NUMBER = {"id", "no", "nr", "num", "number", "index"}


def widen(table: Table, notes: list[str]) -> Table:
    """Pivot the table if it has a row per sensor or per jar. Otherwise return it unchanged."""
    measured = [
        each for each in table.headings if each.quantity in (Quantity.VOLTAGE, Quantity.TEMPERATURE)
    ]
    if any(each.quantity is Quantity.VOLTAGE for each in measured):
        jar = _headed(table, JAR - {"cells", "unit"})
        if jar is None or not _counts_jars(table.sample[jar.index]):
            return table
        own = [each for each in measured if _differs_by_jar(each)]
        notes.append(f"Each row holds one jar, numbered in {jar}.")
        return _pivot(table, jar, own, None, "jar {key} {value} {unit}")
    sensor, value = _headed(table, _SENSOR) or _headed(table, _SENSOR_TOO), _headed(table, _VALUE)
    if sensor is None or value is None:
        return table
    notes.append(f"Each row holds one value, of the sensor named in {sensor}.")
    return _pivot(table, sensor, [value], _headed(table, {"unit", "units"}), "{key} {unit}")


def _headed(table: Table, words: set[str] | frozenset[str]) -> Heading | None:
    for each in table.headings:
        said = set(each.words) - _NUMBER
        if said and said <= words | {"name"} and said & words:
            return each
    return None


def _counts_jars(cells: list[Cell]) -> bool:
    """Whether these are jar numbers, which count from 0 or 1 and repeat. A percentage does not."""
    labels = [as_text(cell) for cell in cells]
    distinct = set(labels)
    numbers = {read_heading(0, label).number for label in distinct}
    counted = len(distinct) > 1 and numbers in (
        set(range(len(distinct))),
        set(range(1, len(distinct) + 1)),
    )
    return counted and 2 * len(distinct) <= len(labels)


def _differs_by_jar(heading: Heading) -> bool:
    return heading.rank is not None and not {"string", "total", "ambient"} & set(heading.words)


def _pivot(
    table: Table, key: Heading, values: list[Heading], unit: Heading | None, title: str
) -> Table:
    kept = [each for each in table.headings if each not in (key, unit, *values)]
    places: dict[Cell, int] = {}
    headings = [replace(each, index=index) for index, each in enumerate(kept)]
    for row in table.rows():
        if (name := row.cells[key.index]) != "" and name not in places:
            places[name] = len(headings)
            symbol = as_text(row.cells[unit.index]) if unit else ""
            for value in values:
                text = title.format(key=as_text(name), value=value.text, unit=symbol)
                headings.append(read_heading(len(headings), text.strip()))
            if len(headings) > MAX_COLUMNS:
                raise LogError(
                    f"{key} has more than {MAX_COLUMNS} different names; export fewer sensors"
                )

    def rows() -> Iterator[Row]:
        wide: Row | None = None
        for line, cells in table.rows():
            if (place := places.get(cells[key.index])) is None:
                continue
            shared = [cells[each.index] for each in kept]
            if wide is None or wide.cells[: len(kept)] != shared or wide.cells[place] != "":
                if wide:
                    yield wide
                wide = Row(line, [*shared, *[""] * (len(headings) - len(kept))])
            wide.cells[place : place + len(values)] = [cells[each.index] for each in values]
        if wide:
            yield wide

    # An export sorted by sensor shows its last sensor only at the end, so sample all of it.
    return Table(headings, rows, sample_columns(rows(), len(headings)))
