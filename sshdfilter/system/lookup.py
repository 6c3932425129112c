"""Run as a child: host names on standard input, a JSON object of their addresses out.

A name with no answer in time is left out.
"""

from __future__ import annotations

import json
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor, wait

from sshdfilter.addresses import parse_address


def _addresses(name: str) -> list[str]:
    found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    return sorted(set(filter(None, (parse_address(str(each[4][0])) for each in found))))


def main() -> None:
    pool = ThreadPoolExecutor(32)
    asked = {pool.submit(_addresses, name): name for name in sys.stdin.read().split()}
    done, _ = wait(asked, float(sys.argv[1]))
    json.dump({asked[each]: each.result() for each in done if not each.exception()}, sys.stdout)
    sys.stdout.flush()
    os._exit(0)  # without waiting for the look-ups that hang


if __name__ == "__main__":
    main()
