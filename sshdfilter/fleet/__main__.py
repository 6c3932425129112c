"""The daemon's child. Standard input is a socket to the daemon, and the child ends with it."""

import socket
from contextlib import suppress

from sshdfilter.system.channel import encode
from sshdfilter.text import escape

with socket.socket(fileno=0) as daemon:
    try:
        # Here, so that the daemon also hears of a redis package that does not load.
        from sshdfilter.fleet.member import Member

        Member(daemon).run()
    except Exception as error:
        with suppress(OSError):
            daemon.sendall(encode({"crash": escape(f"{type(error).__name__}: {error}"[:200])}))
