"""Opens a list, tells its format from what it holds, and hands it to that format's reader."""

from __future__ import annotations

import os
import tempfile

from sshdfilter.blocklists import fail2ban, hosts, native, plain, sentry, spamhaus, sshguard
from sshdfilter.blocklists.model import Listing
from sshdfilter.config.files import decode
from sshdfilter.core.config import SSH
from sshdfilter.errors import Fault

LARGEST = 64 << 20

# Of two that fit as many lines, the earlier is taken.
TEXT_FORMATS = {
    "plain": plain,
    "spamhaus": spamhaus,
    "sshdfilter": native,
    "sshguard": sshguard,
    "hosts": hosts,
}
FORMATS = (*TEXT_FORMATS, "sentry", "fail2ban")

_LINES_TO_TELL_BY = 1000


def read(path: str, told: str | None = None, service: str = SSH) -> tuple[str, Listing]:
    """The format's name and the entries. `-` is standard input. Raises Fault."""
    listing = Listing("standard input" if path == "-" else path, service)
    if told == "sentry" or (told is None and path != "-" and os.path.isdir(path)):
        sentry.read(path, listing)
        return "sentry", listing
    data = _bytes_of(path)
    if told == "fail2ban" or (told is None and data.startswith(fail2ban.MAGIC)):
        _read_database(path, data, listing)
        return "fail2ban", listing
    return read_text(data, told, listing), listing


def read_text(data: bytes, told: str | None, listing: Listing) -> str:
    """Fills the listing, and gives the format's name. Raises Fault."""
    path, lines = listing.path, _lines_of(listing.path, data)
    name = told or _format_of(listing.path, lines)
    beside = os.path.join(os.path.dirname(path), "hosts.allow")
    if name == "hosts" and os.path.basename(path) == "hosts.deny" and os.path.isfile(beside):
        hosts.read(lines, listing, _lines_of(beside, _bytes_of(beside)))
    else:
        TEXT_FORMATS[name].read(lines, listing)
    return name


def _bytes_of(path: str) -> bytes:
    """Up to one byte more than LARGEST."""
    try:
        with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
            # A terminal would have to be told of the end twice by a read of a given size.
            return file.read(-1 if file.isatty() else LARGEST + 1)
    except OSError as error:
        raise Fault(f"cannot read {path}: {error.strerror}") from None


def _within_limit(name: str, data: bytes) -> bytes:
    if len(data) > LARGEST:
        raise Fault(f"{name} is larger than the limit of {LARGEST >> 20} MiB; split it")
    return data


def _read_database(path: str, data: bytes, listing: Listing) -> None:
    if path != "-" and os.path.isfile(path):
        fail2ban.read(path, listing)
        return
    # SQLite cannot read a pipe.
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(_within_limit(listing.path, data))
        copy.flush()
        fail2ban.read(copy.name, listing)


def _lines_of(name: str, data: bytes) -> list[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments."""
    text = decode(_within_limit(name, data))
    if "\0" in text[:4096]:
        raise Fault(
            f"{name} is not text; unpack it, or if it is the binary blacklist of an old SSHGuard, "
            "pipe it through strings(1) into `sshdfilter import -`"
        )
    stripped = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in stripped if line and not line.startswith("#")]


def _format_of(name: str, lines: list[tuple[int, str]]) -> str:
    head = [line for _, line in lines[:_LINES_TO_TELL_BY] if not line.startswith(";")]
    if head and head[0].replace(" ", "")[:2] in ("[", "[{", '["', "[]"):
        raise Fault(f"{name} is a JSON array; expected JSON Lines, as `sshdfilter export` writes")
    # The continued lines of a hosts.deny are bare addresses.
    sample = [line for before, line in zip(["", *head], head) if not before.endswith("\\")]
    fits = {each: sum(map(form.resembles, sample)) for each, form in TEXT_FORMATS.items()}
    best = max(fits, key=fits.__getitem__)
    if sample and not fits[best]:
        raise Fault(
            f"{name} is not in a known block list format; with --format, each line says why"
        )
    # SSHGuard's whitelist lies beside its blacklist, and looks like any list of addresses.
    friendly = any(word in os.path.basename(name).lower() for word in ("whitelist", "allowlist"))
    # The resolver's file is one press of Tab short of hosts.deny.
    friendly = friendly or os.path.basename(name) == "hosts"
    if friendly and best == "plain":
        raise Fault(
            f"{name} is named like an allow list; exemptions belong in the rulebook's IPPOLICY, "
            "and --format plain blocks them all the same"
        )
    return best
