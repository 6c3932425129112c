"""Who counts as connected, for a log that names no process."""

from sshdfilter.config.service_packs import load
from sshdfilter.daemon import service_clients
from sshdfilter.system.netlink.sockets import LISTEN, TcpSocket

CLOSE_WAIT = 8


def test_every_connection_that_no_process_holds_is_seen(monkeypatch):
    addresses = ["192.0.2.9", "192.0.2.10"]
    sockets = [TcpSocket(LISTEN, "0.0.0.0", 0, 5, local=("", 21))]
    sockets += [TcpSocket(CLOSE_WAIT, each, 4000, 0, local=("", 21)) for each in addresses]
    monkeypatch.setattr(service_clients, "_sockets", lambda ports: sockets)
    clients = service_clients.Clients(load("pure-ftpd"), lambda: [21])
    assert [clients.client_of(None, each) for each in addresses] == addresses
    assert clients.client_of(None, "192.0.2.77") is None
