"""What `uninstall --purge` may delete: the state, and a file that is plainly a rulebook."""

from __future__ import annotations

import os
import re

from sshdfilter import config as rulebooks
from sshdfilter.blocklists import subscriptions
from sshdfilter.config import files as rulebook_files
from sshdfilter.core.config import Config
from sshdfilter.errors import Fault
from sshdfilter.install import rulebook
from sshdfilter.install.other_services import every_chain
from sshdfilter.install.record import Record
from sshdfilter.resources import resource
from sshdfilter.state import database

_SECTION = re.compile(r"(?im)^\s*SECTION\s+(OPTIONS|USERPOLICY|IPPOLICY)\s*(#|$)")


def state_files(config: Config) -> list[str]:
    """By exact name: a copy that an administrator keeps beside them is not ours."""
    paths = []
    for each in every_chain(config):
        base = database.path_of(each.options)
        paths += [base + ending for ending in ("", "-wal", "-shm", "-journal")]
        paths.append(subscriptions.path_of(each.options))
    return list(filter(os.path.lexists, paths))


def _is_rulebook(path: str, installed: Record | None) -> bool:
    if path == rulebooks.SYSTEM_PATH:
        return True
    if not os.path.isfile(path):
        return False
    config = rulebooks.load(path)
    with open(path, "rb") as stream:
        text = rulebook_files.decode(stream.read(rulebook_files.LARGEST))
    if not _SECTION.search(text):
        return bool(config.option_lines) and not any(each.line for each in config.problems)
    # A script or a manual may quote a rulebook, but the rest of it then reads as errors.
    return not config.broken or bool(installed and installed.rulebook == path)


def files(config: Config, installed: Record | None) -> list[str]:
    path = config.path
    paths = []
    shipped = os.path.dirname(os.path.realpath(path)) == os.path.realpath(resource("etc"))
    if os.path.lexists(path) and not shipped:
        if not _is_rulebook(path, installed):
            raise Fault(
                f"{path} is not plainly a rulebook, so --purge will not delete it; "
                "nothing was changed"
            )
        paths.append(path)
    if rulebook.is_outdated(path + rulebook.BACKUP):
        paths.append(path + rulebook.BACKUP)
    return [*paths, *state_files(config)]
