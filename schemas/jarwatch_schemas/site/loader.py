"""Read a site file, or a monitor's map: decode it, parse its TOML and validate its settings."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from jarwatch_schemas.byte_order_mark import marked_encoding
from jarwatch_schemas.site.error_messages import explain_settings, explain_syntax
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.field_types import Section
from jarwatch_schemas.site.model import Site

S = TypeVar("S", bound=Section)

MAX_SITE_BYTES = 16 * 1024 * 1024


def load_site(path: str | Path) -> Site:
    """Read and check a site file. Raises `SiteError`, whose text is written for the user."""
    path = Path(path)
    return parse_site(read_site_text(path), folder=path.absolute().parent, source=str(path))


def read_site_text(path: Path, kind: str = "site file") -> str:
    """The file's text, as UTF-8 or as the encoding that its byte-order mark names."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SITE_BYTES + 1)
    except OSError as error:
        raise SiteError(f"cannot read the {kind} {path}: {error.strerror}") from None
    if len(data) > MAX_SITE_BYTES:
        raise SiteError(f"{path} is larger than {MAX_SITE_BYTES >> 20} MB; is it a {kind}?")
    try:
        text = data.decode(marked_encoding(data) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SiteError(f"{path}, line {line}: this is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise SiteError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return re.sub(r"\r\n?", "\n", text)


def parse_site(text: str, *, folder: Path = Path(), source: str = "the site file") -> Site:
    if not (table := parse_toml(text, source)):
        raise SiteError(f"{source} has no settings; `jarwatch init` writes a file to start from")
    return check_settings(Site, table, source, folder)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SiteError(f"{source} is not valid TOML{explain_syntax(text, error)}") from None


def check_settings(model: type[S], table: dict[str, Any], source: str, folder: Path = Path()) -> S:
    """Validate a whole file's settings. A relative path in them starts at `folder`."""
    try:
        return model.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        problems = explain_settings(error, model, table)
        raise SiteError(f"{source} cannot be used:\n{problems}") from None
