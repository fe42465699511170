"""The HTTP server: console, health and metrics."""

from jarwatch_schemas.site.base import Port, Section


class Http(Section):
    host: str = "127.0.0.1"
    port: Port = 8080
