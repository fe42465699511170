"""The jars' life file, for commands that run beside the controller."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from jarwatch.errors import BadInputError, CommandError
from jarwatch.terminal import print_under_headings
from jarwatch_controller.life.database import LifeFile, life_path
from jarwatch_controller.life.register import JarLife, RegisterError
from jarwatch_runtime.storage import StorageError
from jarwatch_schemas.site.model import Site

_COLUMNS = ("Cabinet", "Jar", "Model", "Serial", "Fitted", "Replacements", "Baseline", "Replace")


@contextmanager
def open_life(site: Site, *, write: bool = False) -> Iterator[LifeFile]:
    """Errors of the file and of the register become errors of the command."""
    path, folder = life_path(site), site.data_dir
    try:
        if write and folder.exists() and not path.exists() and folder.stat().st_uid != os.getuid():
            raise CommandError(
                f"{folder} belongs to another user, who could not write a file that you create. "
                "Start the controller once, or run this as that user."
            )
        with closing(LifeFile(path, read_only=not write)) as file:
            yield file
    except RegisterError as error:
        raise BadInputError(f"{error}. Nothing was changed.") from None
    except (StorageError, PermissionError) as error:
        raise CommandError(str(error)) from None


def print_register(lives: Sequence[JarLife]) -> None:
    rows = [
        [
            life.cabinet,
            f"{life.string} {life.jar}",
            life.fitted.model or "-",
            life.fitted.serial or "-",
            str(life.fitted.fitted_on or "-"),
            str(len(life.earlier)),
            str(life.fitted.baseline_on or "first"),
            life.forecast.describe(),
        ]
        for life in lives
    ]
    print_under_headings(_COLUMNS, rows)
