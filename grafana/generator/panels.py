"""The four kinds of panel that the dashboards are made from."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common, stat, statetimeline, table, timeseries
from grafana_foundation_sdk.builders.dashboard import FieldColor
from grafana_foundation_sdk.models.dashboard import DataTransformerConfig, DynamicConfigValue

from grafana.generator import formats
from grafana.generator.formats import FieldFormat
from grafana.generator.influxql import DATASOURCE, Query

Panel = Any

NOW = "2m"
"""The time range of a panel of current values. It goes blank soon after the controller stops."""
TODAY = "2d"
"""The same for health, whose points are dated at midnight UTC."""
_MAX_GAP_MS = 120_000
"""Readings further apart than this are drawn with a gap."""


class TableColumn(NamedTuple):
    field: str
    heading: str
    field_format: FieldFormat = formats.TEXT
    link: str = ""
    width: int = 0


def stat_panel(title: str, query: Query, field_format: FieldFormat, *, within: str = NOW) -> Panel:
    # By default a stat shows only numbers. This takes every column but the time.
    value = common.ReduceDataOptions().calcs(["lastNotNull"]).fields("/^(?!Time$)/")
    panel = stat.Panel().reduce_options(value).graph_mode("none").text_mode("value")
    panel = _configure(panel, title, [query], field_format, span=4, height=4)
    return panel.time_from(within).hide_time_override(True)


def graph(
    title: str, field_format: FieldFormat, *queries: Query, span: int = 12, daily: bool = False
) -> Panel:
    panel = (
        timeseries.Panel()
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode("multi").sort("asc"))
        .span_nulls(True if daily else _MAX_GAP_MS)
        .show_points("always" if daily else "auto")
        .point_size(4)
        .thresholds_style(common.GraphThresholdsStyleConfig().mode("dashed"))
    )
    # Draw only the thresholds that mark a problem.
    limits = {at: color for at, color in field_format.steps.items() if at and color != "green"}
    return _configure(panel, title, queries, field_format._replace(steps=limits), span, 9)


def with_limit(panel: Panel, ref_id: str) -> Panel:
    """Draw one query's series as dashed red lines."""
    return panel.override_by_query(
        ref_id,
        _properties(
            {
                "color": {"mode": "fixed", "fixedColor": "red"},
                "custom.lineStyle": {"fill": "dash", "dash": [10, 10]},
            }
        ),
    )


def timeline(title: str, query: Query, field_format: FieldFormat) -> Panel:
    # A state is written every 15 s at least, so a shorter step would be striped with gaps.
    panel = statetimeline.Panel().merge_values(True).interval("30s")
    panel = panel.color_scheme(FieldColor().mode("fixed").fixed_color("gray"))
    return _configure(panel, title, [query], field_format, span=24, height=6)


def table_panel(
    title: str,
    query: Query,
    columns: Sequence[TableColumn],
    *,
    order: Sequence[str] = (),
    span: int = 24,
    height: int = 9,
    within: str = "",
) -> Panel:
    """`order` names the headings to sort by, with a minus for the largest first."""
    fields = [column.field for column in columns]
    arranged = {
        # Grafana gives the tags in no fixed order, and the time of a `last` is the range's start.
        "indexByName": {field: index for index, field in enumerate(fields)},
        "excludeByName": {"Time": "Time" not in fields},
    }
    sorts = [
        common.TableSortByFieldState().display_name(name.lstrip("-")).desc(name.startswith("-"))
        for name in order
    ]
    panel = table.Panel().sort_by(sorts).filterable(True).cell_options({"type": "auto"})
    panel.with_transformation(DataTransformerConfig("organize", options=arranged))
    for column in columns:
        panel.override_by_name(column.field, _properties(_column_settings(column)))
    panel = _configure(panel, title, [query], FieldFormat(), span, height)
    return panel.time_from(within).hide_time_override(True) if within else panel


def _column_settings(column: TableColumn) -> dict[str, Any]:
    settings = {"displayName": column.heading, **column.field_format.settings()}
    if column.field_format.steps or column.field_format.words:
        settings["custom.cellOptions"] = {"type": "color-text"}
    if column.link:
        settings["links"] = [{"title": "Open", "url": column.link}]
    if column.width:
        settings["custom.width"] = column.width
    return settings


def _properties(settings: dict[str, Any]) -> list[Any]:
    return [DynamicConfigValue(key, value) for key, value in settings.items()]


def _configure(
    panel: Panel,
    title: str,
    queries: Sequence[Query],
    field_format: FieldFormat,
    span: int,
    height: int,
) -> Panel:
    targets = [query.target(ref) for query, ref in zip(queries, ascii_uppercase, strict=False)]
    panel.title(title).datasource(DATASOURCE).targets(targets).span(span).height(height)
    panel.unit(field_format.unit)
    vars(panel.build().field_config.defaults).update(field_format.settings())
    return panel
