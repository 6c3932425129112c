"""The host's own addresses, from netlink and from ifconfig."""

from contextlib import closing

import pytest

from sshdfilter.selftest.processes import PATIENCE
from sshdfilter.system.interfaces import OwnAddresses
from sshdfilter.system.loop import Loop

BSD = """em0: flags=8843<UP,BROADCAST,RUNNING> metric 0 mtu 1500
\tether 02:00:00:00:00:01
\tinet 192.0.2.5 netmask 0xffffff00 broadcast 192.0.2.255
\tinet6 fe80::1%em0 prefixlen 64 scopeid 0x1
"""
NET_TOOLS = """eth0      Link encap:Ethernet  HWaddr 02:00:00:00:00:01
          inet addr:192.0.2.5  Bcast:192.0.2.255  Mask:255.255.255.0
          inet6 addr: fe80::1/64 Scope:Link
"""


def test_netlink_tells_of_a_new_address_and_not_of_its_peer(server):
    changes = []
    with server.network(), closing(Loop()) as loop:
        own = OwnAddresses(loop, changes.append)
        assert {"127.0.0.1", "::1", server.ip4, server.ip6} <= set(own.addresses)
        server.run("ip", "address", "add", "203.0.113.1", "peer", "203.0.113.2", "dev", "eth0")
        assert loop.run(lambda: changes and "203.0.113.1" in changes[-1], PATIENCE)
        assert "203.0.113.2" not in own.addresses
        own.close()


@pytest.mark.parametrize("output", [BSD, NET_TOOLS], ids=["bsd", "net-tools"])
def test_ifconfig_is_asked_where_there_is_no_netlink(
    without_netlink, tmp_path, monkeypatch, output
):
    (tmp_path / "ifconfig").write_text(f"#!/bin/sh\necho '{output}'\n")
    (tmp_path / "ifconfig").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with closing(Loop()) as loop, closing(OwnAddresses(loop, print)) as own:
        assert own.addresses == ["192.0.2.5", "fe80::1"]
