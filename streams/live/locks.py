"""Keeps two processes on one machine from driving the same equipment or feeding the same store."""

import socket
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from tempfile import gettempdir

from filelock import FileLock, Timeout

from connectors.equipment.settings import SunSpecActuator, WebhookActuator
from connectors.site_file import SiteFile
from controller.errors import InputError, ServiceError


@contextmanager
def store_locked(store: Path, roles: Collection[str]) -> Iterator[None]:
    with ExitStack() as locks:
        for role in roles:
            taken = (
                f"another process already runs {role} on {store}: "
                "give all sites to one `tidewatt run`, or give this one its own TIDEWATT_STATE_DIR"
            )
            _hold(locks, Path(f"{store}.role-{role}.lock"), taken)
        yield


@contextmanager
def equipment_locked(sites: Sequence[SiteFile]) -> Iterator[None]:
    """These locks lie outside the state folder, since a second process may well have another."""
    with ExitStack() as locks:
        for site in sites:
            if driven := equipment(site):
                path = Path(gettempdir(), f"tidewatt-{sha256(driven.encode()).hexdigest()[:16]}.lock")
                _hold(locks, path, f"site {site.name}: another process already drives {driven}: stop that one first")
        yield


def equipment(site: SiteFile) -> str:
    """What only one site may drive, if anything."""
    match site.actuator:
        case SunSpecActuator(host=host, port=port, unit_id=unit_id):
            with suppress(OSError, UnicodeError):
                host = socket.gethostbyname(host)
            return f"SunSpec unit {unit_id} at {host}:{port}"
        case WebhookActuator(url=url):
            # One receiver may serve many sites, and its address may hold a secret.
            return f"the webhook {sha256(url.encode()).hexdigest()[:8]} of {site.name}"
    return ""


def _hold(locks: ExitStack, path: Path, taken: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        locks.enter_context(FileLock(path, timeout=0))
    except Timeout:
        raise InputError(taken) from None
    except OSError as error:
        raise ServiceError(f"cannot take the lock {path}: {error.strerror}") from error
