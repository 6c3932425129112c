"""The feeds that an instance knows, in a file beside its state. Their blocks are in the state."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.system.locks import held, lock_state

_VERSION = 1
_PATIENCE = 600


class Feed(NamedTuple):
    url: str
    format: str | None = None  # None to tell it from the content
    entries: int = 0
    fetched: int | None = None  # Unix time of the last good list
    fault: str | None = None  # of the last try

    @property
    def public_url(self) -> str:
        """Without the parts in which a password or a token travels."""
        scheme, _, rest = self.url.partition("://")
        place, query, _ = rest.partition("?")
        host, slash, path = place.partition("/")
        return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}{query and '?...'}"

    def row(self, name: str) -> dict[str, Any]:
        return {"name": name, **self._asdict(), "url": self.public_url}


def path_of(options: Options) -> str:
    return os.path.join(options.statedir, f"{options.chain}.feeds.json")


def load(options: Options) -> dict[str, Feed]:
    path = path_of(options)
    try:
        with open(path, "rb") as file:
            stored = json.load(file)
        if stored["version"] != _VERSION:
            raise Fault(f"{path} is from a later sshdfilter; upgrade this one")
        return {name: Feed(**fields) for name, fields in stored["feeds"].items()}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise Fault(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError):
        raise Fault(f"{path} is corrupt; delete it, and add the feeds again") from None


def save(options: Options, feeds: Mapping[str, Feed]) -> None:
    """Under `locked`. Raises OSError."""
    path = path_of(options)
    os.makedirs(options.statedir, 0o700, exist_ok=True)
    stored = {"version": _VERSION, "feeds": {name: feed._asdict() for name, feed in feeds.items()}}
    with open(os.open(f"{path}.new", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        json.dump(stored, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    os.replace(f"{path}.new", path)


def locked(options: Options) -> AbstractContextManager[None]:
    """Keeps a refresh from bringing back a feed that is being removed."""
    lock = lock_state(f"{options.chain}.feeds", _PATIENCE)
    return held(lock, "another sshdfilter is still at work on the feeds; try again")
