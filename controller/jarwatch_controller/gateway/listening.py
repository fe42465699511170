"""The limit on each client's requests, and opening a port with a clear error."""

import logging
import socket

from jarwatch_runtime.rate_limit import QuietLog, TokenBucket
from jarwatch_schemas.site.errors import SiteError

log = logging.getLogger(__name__)

_BURST_S = 5.0
_FULL_RATE_CLIENTS = 2
_ADDRESSES_KEPT = 1024


class RequestLimit:
    """Allows each client address `per_s` requests a second, and all together twice that."""

    def __init__(self, table: str, per_s: float) -> None:
        self._table = table
        self._per_s = per_s
        self._all = _allowance(_FULL_RATE_CLIENTS * per_s)
        self._each: dict[str, TokenBucket] = {}
        """In order of their last request, oldest first."""
        self._quiet = QuietLog(log, at_once=1)

    def take(self, address: str, now_s: float, cost: float = 1) -> bool:
        own = self._each.pop(address) if address in self._each else _allowance(self._per_s)
        self._each[address] = own
        if len(self._each) > _ADDRESSES_KEPT:
            del self._each[next(iter(self._each))]
        if own.take(now_s, cost) and self._all.take(now_s, cost):
            return True
        self._quiet.warn("%s.requests_per_s is limiting %s", self._table, address)
        return False


def _allowance(per_s: float) -> TokenBucket:
    return TokenBucket(per_s, per_s * _BURST_S)


def cannot_listen(table: str, host: str, port: int, error: OSError) -> SiteError:
    message = f"{table}: cannot listen on {host}:{port}: {error.strerror or error}"
    if isinstance(error, PermissionError):
        message += "; a port under 1024 needs CAP_NET_BIND_SERVICE"
    return SiteError(message)


def udp_socket(table: str, host: str, port: int) -> socket.socket:
    """A bound socket that shares its port with no other, and that cannot send a broadcast."""
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        bound.bind((host, port))
    except OSError as error:
        bound.close()
        raise cannot_listen(table, host, port, error) from None
    return bound
