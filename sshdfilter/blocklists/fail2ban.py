"""fail2ban's SQLite database, from 0.11 on. Its table `bips` has each address's newest ban."""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing
from urllib.parse import quote

from sshdfilter.blocklists.model import Listing, network_of, shown
from sshdfilter.errors import Fault
from sshdfilter.text import FOREVER, decode

MAGIC = b"SQLite format 3\0"

# An upgraded database marks the bans of unknown length, which fail2ban itself gives ten minutes.
_SPECIAL_TIMES: dict[float, float] = {-1: FOREVER, -2: 600}


def read(path: str, listing: Listing) -> None:
    address = f"file://{quote(os.fsencode(os.path.abspath(path)))}?mode=ro"
    try:
        with closing(sqlite3.connect(address, uri=True)) as db:
            db.text_factory = decode
            for row in db.execute("SELECT jail, ip, timeofban, bantime FROM bips"):
                _take(listing, *row)
    except sqlite3.Error as error:
        raise Fault(
            f"cannot read {listing.path} as a database of fail2ban 0.11 or later ({error}); "
            "put the addresses that `fail2ban-client status sshd` shows into a file instead"
        ) from None


def _take(listing: Listing, jail: object, address: object, start: object, length: object) -> None:
    try:
        # Other jails guard other ports. `recidive` bans from all of them.
        words = (listing.service, *listing.daemons, "recidive")
        if not any(word in str(jail).lower() for word in words):
            listing.elsewhere += 1
        elif isinstance(start, (int, float)) and isinstance(length, (int, float)):
            expires = start + _SPECIAL_TIMES.get(length, length)
            listing.block(0, network_of(str(address)), expires, f"fail2ban's jail {jail}")
        else:
            raise ValueError(f"the ban of {shown(address)} has no time, expected seconds")
    except ValueError as error:
        listing.bad(0, f"jail {shown(jail)}: {error}")
