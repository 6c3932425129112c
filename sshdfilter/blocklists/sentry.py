"""sentry's folders: the file `black/192/0/2/9` blocks that address, and `white/...` exempts."""

from __future__ import annotations

import os

from sshdfilter.addresses import parse_network
from sshdfilter.blocklists.model import Listing, shown
from sshdfilter.errors import Fault

_COLOURS = ("black", "white")


def read(path: str, listing: Listing) -> None:
    """Takes sentry's own folder, or one of the two within it."""
    root, name = os.path.split(os.path.abspath(path))
    if name in _COLOURS:
        colours = [name]
    else:
        root = path
        colours = [each for each in _COLOURS if os.path.isdir(os.path.join(root, each))]
    if not colours:
        raise Fault(
            f"{path} has no folder black or white; name sentry's folder, "
            "or for a sentry that keeps sentry.dbm, the hosts.deny that it writes"
        )
    for colour in colours:
        _read_folder(root, colour, listing)


def _read_folder(root: str, colour: str, listing: Listing) -> None:
    def unreadable(error: OSError) -> None:
        listing.bad(0, f"cannot read {shown(error.filename)}: {error.strerror}")

    top = os.path.join(root, colour)
    take = listing.block if colour == "black" else listing.allow
    for folder, _, names in os.walk(top, onerror=unreadable):
        for name in sorted(names):
            inner = os.path.join(folder, name)[len(top) + 1 :]
            network = parse_network(inner.replace(os.sep, "."))
            if network is None:
                listing.bad(0, f"{shown(f'{colour}/{inner}')}, expected {colour}/192/0/2/9 or such")
            else:
                take(0, network)
