"""The rulebook that the service will use: kept, written anew, or given an option."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence

from sshdfilter import config as rulebooks
from sshdfilter.core.config import Config
from sshdfilter.errors import Fault
from sshdfilter.install.files import File, look, shipped, text_of
from sshdfilter.install.record import Record
from sshdfilter.resources import resource

BACKUP = ".before-upgrade"

# SHA-256 of each rulebook that was once shipped.
_RELEASED = {"c6e254a6c850d5e653cac5724e2f5266209510687a63d2b72955c13c379e9cc9"}
_HEADER = re.compile(r"(?im)^[ \t]*SECTION[ \t]+OPTIONS\b.*\n")
# What `_with_options` adds to a shipped rulebook. That is no edit, and carries over.
_ADDED = re.compile(r"(?m)(?<=^SECTION OPTIONS\n)(?:(?:firewall|sshdpath|services)=.*\n)*")


def path_for(named: str | None, old: Record | None) -> str:
    path = named or (old.rulebook if old else rulebooks.default_path())
    builtin = not named and path == resource("etc", "sshdfilterrc")
    return rulebooks.SYSTEM_PATH if builtin else os.path.abspath(path)


def is_outdated(path: str) -> bool:
    """Whether an earlier version shipped it, and no one has edited it."""
    text = _ADDED.sub("", text_of(path), 1) if os.path.isfile(path) else ""
    checksum = hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()
    return checksum in _RELEASED and text != shipped("etc", "sshdfilterrc").text


def _with_options(text: str, lines: Sequence[str]) -> str:
    header = _HEADER.search(text)
    # Lines above the first header are options too.
    place = header.end() if header else int(text.startswith("\ufeff"))
    end = "\r\n" if "\r\n" in text else "\n"
    return text[:place] + "".join(line + end for line in lines) + text[place:]


def prepare(
    path: str, defaults: Sequence[str], options: Sequence[str], renew: bool
) -> tuple[Config, dict[str, File]]:
    """The rulebook as it will be, and the files to write. `defaults` go into a new one only."""
    new = shipped("etc", "sshdfilterrc")
    if path == rulebooks.SYSTEM_PATH and not os.path.lexists(path):
        text = _with_options(new.text, [*defaults, *options])
        return rulebooks.parse(text, path), {path: File(text)}
    target = os.path.realpath(path)
    present = look(target) if renew or options else None
    if present is None:
        return rulebooks.load(path), {}
    text, files = present.text, {}
    if renew and is_outdated(path):
        if look(path + BACKUP) not in (None, present):
            raise Fault(f"{path}{BACKUP} is in the way of a copy of the rulebook; move it")
        files[path + BACKUP] = present
        text = _with_options(new.text, "".join(_ADDED.findall(text)).splitlines())
    elif renew and _ADDED.sub("", text, 1) != new.text:
        raise Fault(
            f"{path} has been edited, or was never shipped, so it is not replaced; "
            f"compare it with {resource('etc', 'sshdfilterrc')}"
        )
    if "\0" in text:
        raise Fault(f"{path} is in an encoding that install cannot edit; save it as UTF-8")
    text = _with_options(text, options)
    files[target] = present._replace(text=text)
    return rulebooks.parse(text.encode(errors="surrogateescape"), path), files
