"""InfluxQL targets, for which the SDK has no builder.

A variable enters a query only as `${name:regex}` between slashes. Grafana escapes that, so no
choice can alter the query.
"""

from typing import Any, NamedTuple

DATASOURCE = {"type": "influxdb", "uid": "${datasource}"}


def tag_filter(*tags: str) -> str:
    return " AND ".join(f'"{tag}" =~ /^${{{tag}:regex}}$/' for tag in tags)


SITES = tag_filter("site")
CABINETS = tag_filter("site", "cabinet")
STRINGS = tag_filter("site", "cabinet", "string")


class Query(NamedTuple):
    text: str
    alias: str = ""
    """The name of each series; empty for a query that gives one table."""

    def target(self, ref_id: str) -> "Target":
        shape = {"resultFormat": "time_series", "alias": self.alias} if self.alias else {}
        fields = {"refId": ref_id, "datasource": DATASOURCE, "rawQuery": True, "query": self.text}
        return Target(fields | {"resultFormat": "table"} | shape)


class Target:
    """Wraps a dict in the `build` method that the SDK expects."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    def build(self) -> dict[str, Any]:
        return self._fields


def over_time(
    select: str, source: str, where: str, alias: str = "$col", *by: str, step: str = "$__interval"
) -> Query:
    groups = ", ".join([f"time({step})", *(f'"{tag}"' for tag in by)])
    text = f"SELECT {select} FROM {source} WHERE {where} AND $timeFilter"
    return Query(f"{text} GROUP BY {groups} fill(null)", alias)


def by_string(select: str, source: str, alias: str = "", step: str = "$__interval") -> Query:
    return over_time(select, source, STRINGS, f"$tag_string {alias}".strip(), "string", step=step)


def by_jar(select: str, source: str = "jar", step: str = "$__interval") -> Query:
    return over_time(select, source, STRINGS, "$tag_string $tag_jar", "string", "jar", step=step)


def latest(fields: list[str], source: str, where: str, *by: str) -> Query:
    """One row for each group, with the last value of each field under its own name."""
    select = ", ".join(f'last("{field}") AS "{field}"' for field in fields)
    groups = " GROUP BY " + ", ".join(f'"{tag}"' for tag in by) if by else ""
    return Query(f"SELECT {select} FROM {source} WHERE {where} AND $timeFilter{groups}")


def fleet_total(total: str, each: str, source: str, where: str) -> Query:
    """One value for all cabinets: `each` is computed per cabinet, and `total` combines those."""
    inner = f"SELECT {each} AS own FROM {source} WHERE {where} AND $timeFilter"
    return Query(f'SELECT {total}(own) FROM ({inner} GROUP BY "site", "cabinet") WHERE $timeFilter')
