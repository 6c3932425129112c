"""What `install` did, written down before it does it, so that even half of it can be undone."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sshdfilter.errors import Fault
from sshdfilter.install.files import File, Files, look, without_line
from sshdfilter.install.service import LIBEXEC, Commands

PATH = f"{LIBEXEC}/installed.json"


class Record(NamedTuple):
    standalone: bool
    rulebook: str
    originals: Files
    lines: Mapping[str, str]
    folders: Sequence[str]  # that we made
    start: Commands
    stop: Commands
    resume: Commands

    def as_file(self) -> File:
        return File(json.dumps(self._asdict(), indent=1) + "\n", 0o600)

    def undoing(self) -> Files:
        """The files as they were, last written first."""
        return {
            path: without_line(look(path), self.lines[path], file) if path in self.lines else file
            for path, file in reversed(list(self.originals.items()))
        }


def load() -> Record | None:
    file = None if os.geteuid() else look(PATH)
    if file is None:
        return None
    try:
        record = Record(**json.loads(file.text))
        originals = {path: each and File(*each) for path, each in record.originals.items()}
    except (ValueError, TypeError, AttributeError):
        raise Fault(f"{PATH} is damaged; docs/install.md says how to uninstall by hand") from None
    return record._replace(originals=originals)
