"""The files of the page: our own, and the plotting library from its installed package."""

from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Assets:
    """Keeps our own files in memory, so that the page opens even if the disk hangs."""

    def __init__(self) -> None:
        self._files = {p.name: p.read_bytes() for p in _STATIC.iterdir() if p.is_file()}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._own, name="page"),
            web.get("/static/{name}", self._own, name="static"),
            web.get("/library/plotly.js", _plotly, name="library"),
        ]

    async def _own(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _MEDIA_TYPES.get(Path(name).suffix, "text/plain")
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")


async def _plotly(request: web.Request) -> web.FileResponse:
    """It is 5 MB, so a browser may keep it. The Python package itself is never imported."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise web.HTTPNotFound
    return web.FileResponse(
        Path(package.origin).with_name("package_data") / "plotly.min.js",
        headers={"Cache-Control": "no-cache", "Content-Type": "text/javascript; charset=utf-8"},
    )
