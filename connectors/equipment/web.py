"""One HTTP request that follows no redirect and reads a bounded reply."""

from time import monotonic
from typing import Any
from urllib.parse import urlsplit

import requests

from controller.errors import ServiceError

MAX_REPLY_BYTES = 1_000_000


def origin(url: str) -> str:
    """All of a URL that may be logged: its path can hold a token."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"


def request(session: requests.Session, method: str, url: str, timeout: float, **options: Any) -> tuple[int, bytes]:
    deadline, body = monotonic() + timeout, b""
    try:
        with session.request(method, url, timeout=timeout, allow_redirects=False, stream=True, **options) as reply:
            for chunk in reply.iter_content(8192):
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    raise ServiceError(f"{origin(url)} sent more than {MAX_REPLY_BYTES:,} bytes")
                if monotonic() > deadline + timeout:
                    raise requests.Timeout
            return reply.status_code, body
    except requests.Timeout:
        raise ServiceError(f"{origin(url)} did not answer within {timeout:g} s") from None
    except requests.exceptions.SSLError:
        raise ServiceError(f"TLS with {origin(url)} failed: name a private CA in REQUESTS_CA_BUNDLE") from None
    except (OSError, ValueError) as error:
        # The exception's own text would repeat the URL or a header.
        raise ServiceError(f"{origin(url)} cannot be reached ({type(error).__name__}): check url") from None
