"""Fill a template. Every value is escaped, so whatever a user has typed stays text."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from jarwatch_controller.report import charts, formatting


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("jarwatch_controller.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(WIDTH=charts.WIDTH, LEFT=charts.LEFT, RIGHT=charts.RIGHT)
    environment.filters.update(
        figure=formatting.figure,
        amount=formatting.amount,
        duration=formatting.duration,
        day=formatting.day,
        moment=formatting.moment,
        start=formatting.start,
        counted=formatting.count,
        css_string=formatting.css_string,
        jar_digits=formatting.jar_digits,
    )
    return environment
