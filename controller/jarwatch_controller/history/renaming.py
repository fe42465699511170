"""Move the history of a renamed cabinet or string to its new name. A second run changes nothing."""

import json
import sqlite3
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from jarwatch_schemas.site.model import Site


class Renaming(NamedTuple):
    cabinet: str
    old_cabinet: str | None
    strings: Mapping[str, str]
    """From each old name to the new one."""


def renamings(site: Site) -> list[Renaming]:
    return [
        Renaming(name, each.renamed_from, {o: n for n, o in each.strings_renamed_from.items()})
        for name, each in site.cabinets.items()
        if each.renamed_from or each.strings_renamed_from
    ]


def rename(database: sqlite3.Connection, change: Renaming) -> None:
    """Readings are not touched: their names are in their layout."""
    cabinet, old_cabinet, strings = change
    for table in ("layouts", "boots", "events", "discharges", "unmended") if old_cabinet else ():
        move = f"UPDATE OR IGNORE {table} SET cabinet = ? WHERE cabinet = ?"
        database.execute(move, [cabinet, old_cabinet])
    for key, text in _rows(database, "SELECT id, strings FROM layouts WHERE cabinet = ?", cabinet):
        if (renamed := _keys_renamed(shape := json.loads(text), strings)) != shape:
            update = "UPDATE layouts SET strings = ? WHERE id = ?"
            database.execute(update, [json.dumps(renamed), key])
    marks = [f'"string":"{old}"' for old in strings]
    for mark in marks:
        find = "SELECT id, body FROM events WHERE cabinet = ? AND instr(CAST(body AS TEXT), ?)"
        for key, body in _rows(database, find, cabinet, mark):
            update = "UPDATE events SET body = ? WHERE id = ?"
            database.execute(update, [_json_renamed(body, change), key])
    for mark in marks + ([f'"cabinet":"{old_cabinet}"'] if old_cabinet else []):
        find = (
            "SELECT id, summary, body, conditions FROM discharges "
            "WHERE cabinet = ? AND instr(CAST(summary AS TEXT), ?)"
        )
        for key, summary, *packed in _rows(database, find, cabinet, mark):
            database.execute(
                "UPDATE discharges SET summary = ?, body = ?, conditions = ? WHERE id = ?",
                [_json_renamed(summary, change), *(_zip_renamed(p, change) for p in packed), key],
            )


def _rows(database: sqlite3.Connection, query: str, *arguments: str) -> list[Any]:
    return database.execute(query, arguments).fetchall()


def _zip_renamed(packed: bytes | None, change: Renaming) -> bytes | None:
    try:
        return packed and zlib.compress(_json_renamed(zlib.decompress(packed), change), 1)
    except zlib.error:
        return packed  # A damaged record stays as it is.


def _json_renamed(text: bytes, change: Renaming) -> bytes:
    def renamed(fields: dict[str, Any]) -> dict[str, Any]:
        if "cabinet" in fields and fields["cabinet"] == change.old_cabinet:
            fields["cabinet"] = change.cabinet
        if isinstance(name := fields.get("string"), str):
            fields["string"] = change.strings.get(name, name)
        match fields.get("strings"):
            case dict(jars):
                fields["strings"] = _keys_renamed(jars, change.strings)
            case list(strings):
                for string in strings:
                    string["id"] = change.strings.get(string["id"], string["id"])
        return fields

    try:
        return json.dumps(json.loads(text, object_hook=renamed), separators=(",", ":")).encode()
    except ValueError:
        return text


def _keys_renamed(jars: dict[str, int], names: Mapping[str, str]) -> dict[str, int]:
    """Strings that were in use at the same time are different strings, and are never merged."""
    renamed = {names.get(name, name): count for name, count in jars.items()}
    return renamed if len(renamed) == len(jars) else jars
