"""A made-up service with an administrator's own pack, for tests of what all services share."""

import shutil
import socket

from tests.lab import wait_for

LOG, PORT = "/var/log/chatd.log", 6697
PACK = rf"""
title = Example chat server
processes = chatd
ports = {PORT}
tags = chatd
logs = {LOG}

[wrong password]
role = failed
match = client (?P<address>\S+): wrong password for (?P<user>.*)
samples = '''
    client 192.0.2.9: wrong password for alice
    => failed 192.0.2.9 alice'''

[login]
role = login
match = client (?P<address>\S+): (?P<user>\S+) logged in
samples = '''
    client 192.0.2.9: alice logged in
    => accepted 192.0.2.9 alice'''
"""


def install(host, pack=PACK):
    host.path("/etc/sshdfilter.d/services").mkdir(parents=True, exist_ok=True)
    host.write("/etc/sshdfilter.d/services/chatd.ini", pack)
    host.write(LOG, "")


def listen(host, port=PORT, program="chatd"):
    shutil.copy(shutil.which("socat"), host.path(f"/run/{program}"))
    process = host.start(f"/run/{program}", f"TCP6-LISTEN:{port},fork,reuseaddr,ipv6only=0", "PIPE")
    wait_for(lambda: host.run("ss", "-Hltn", f"sport = :{port}").stdout, "chatd to listen")
    return process


def send_datagram(server, source, port):
    server.client.add_address(source)
    with server.client.network(), socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((source, 0))
        sender.sendto(b"x", (server.ip4, port))


def log(host, *messages, pid=9):
    with host.path(LOG).open("a") as file:
        file.writelines(f"Dec 21 07:00:00 host chatd[{pid}]: {text}\n" for text in messages)


def wrong(address, user="alice"):
    return f"client {address}: wrong password for {user}"
