"""The present time, as the argument that a cabinet's logic takes."""

import time
from datetime import UTC, datetime

from jarwatch_controller.cabinet.result import Now


def now() -> Now:
    return Now(time.monotonic(), datetime.now(UTC))
