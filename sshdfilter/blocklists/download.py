"""Fetches a feed: all of it, within a time and a size, or nothing."""

from __future__ import annotations

import signal
import ssl
import zlib
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from gzip import GzipFile
from http.client import HTTPException
from io import BytesIO
from typing import IO, Any
from urllib import request
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote_to_bytes, urlsplit

from sshdfilter import __version__
from sshdfilter.errors import Fault

LARGEST = 16 << 20
SILENCE = 30
PATIENCE = 120

_REDIRECTS = (301, 302, 303, 307, 308)
_GZIP = b"\x1f\x8b"


class _Redirects(request.HTTPRedirectHandler):
    http_error_308 = request.HTTPRedirectHandler.http_error_302  # Python knows it from 3.11

    def redirect_request(
        self, req: request.Request, fp: IO[bytes], code: int, msg: str, headers: Any, newurl: str
    ) -> request.Request | None:
        fp.close()  # or its body would be read, whatever its size
        if urlsplit(newurl).scheme not in ("https", req.type):
            raise Fault(f"the server redirects from {req.type} to {urlsplit(newurl).scheme}")
        return super().redirect_request(req, fp, min(code, 307), msg, headers, newurl)


@contextmanager
def _within(seconds: float) -> Iterator[None]:
    """A socket's time-out starts again with each byte."""

    def expire(*_: object) -> None:
        raise Fault(f"the download takes longer than {seconds} s")

    before = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _request(url: str) -> request.Request:
    parts = urlsplit(url)
    login, at, host = parts.netloc.rpartition("@")
    path, query = (quote(each, "%/:=&?~+!$,;'@()*[]") for each in (parts.path, parts.query))
    bare = parts._replace(netloc=host, path=path, query=query).geturl()
    asking = request.Request(bare, headers={"User-Agent": f"sshdfilter/{__version__}"})
    if at:
        secret = b64encode(unquote_to_bytes(login if ":" in login else f"{login}:")).decode()
        asking.add_unredirected_header("Authorization", f"Basic {secret}")
    return asking


def _bounded(data: bytes) -> bytes:
    if len(data) > LARGEST:
        raise Fault(f"the download is larger than the limit of {LARGEST >> 20} MiB")
    return data


def _body(url: str) -> bytes:
    secure = request.HTTPSHandler(context=ssl.create_default_context())
    with request.build_opener(secure, _Redirects).open(_request(url), timeout=SILENCE) as response:
        if response.status != 200:
            raise Fault(f"the server answers {response.status} {response.reason[:60]}")
        data = _bounded(response.read(LARGEST + 1))
        if response.length:  # announced, and still to come
            raise Fault(f"the download is cut short, by {response.length:,} bytes")
    if data.startswith(_GZIP):
        return _bounded(GzipFile(fileobj=BytesIO(data)).read(LARGEST + 1))
    return data


def fetch(url: str) -> bytes:
    """Raises Fault, which never holds the URL: that may have a token in it."""
    try:
        with _within(PATIENCE):
            return _body(url)
    except HTTPError as error:
        if error.code in _REDIRECTS:
            raise Fault("the server redirects in a loop, or to no http or https URL") from None
        raise Fault(f"the server answers {error.code} {error.reason[:60]}") from None
    except OSError as error:
        cause = error.reason if isinstance(error, URLError) else error
        why = getattr(cause, "strerror", None) or cause
        raise Fault(f"the download failed: {why}") from None
    except (HTTPException, EOFError, ValueError, zlib.error) as error:
        raise Fault(f"the download is cut short or garbled ({type(error).__name__})") from None
