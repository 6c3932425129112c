"""Real vsftpd, Pure-FTPd and nginx on a lab server, and their clients.

    ftp = Vsftpd(server)
    assert not ftp.login(GUESSER, password="wrong") and ftp.login(FRIEND)

Each logs where Debian's package does, and has alice with PASSWORD.
"""

import base64
import ftplib
import http.client
from contextlib import closing
from pathlib import Path

import pytest

from sshdfilter.selftest.processes import wait_for
from sshdfilter.selftest.server import CHEAP_HASH, PASSWORD

PURE_FTPD = Path(__file__).parents[2] / ".cache/pureftpd/root/usr/sbin/pure-ftpd"
_VSFTPD = """listen=NO
listen_ipv6=YES
local_enable=YES
anonymous_enable=NO
xferlog_enable=YES
delay_failed_login=0
pam_service_name=vsftpd
secure_chroot_dir=/run/vsftpd/empty
"""
_PAM = "auth required pam_unix.so nodelay\naccount required pam_unix.so\n"
_NGINX = """daemon off;
user www-data;
pid /run/nginx.pid;
error_log /var/log/nginx/error.log;
events {}
http {
    access_log /var/log/nginx/access.log;
    server {
        listen 80;
        listen [::]:80;
        root /run/www;
        location /private/ { auth_basic lab; auth_basic_user_file /etc/nginx/passwords; }
    }
}
"""


def _started(server, port, *command):
    process = server.start(*command)
    wait_for(lambda: server.run("ss", "-Hltn", f"sport = {port}").stdout, f"{command[0]} to listen")
    return process


class Ftp:
    port = 21

    def connect(self, source):
        """A client that has been greeted."""
        client = ftplib.FTP()
        client.sock = self.server.connect(source, self.port)
        client.file = client.sock.makefile("r", encoding="utf-8")
        client.getresp()
        return closing(client)

    def login(self, source, user="alice", password=PASSWORD):
        with self.connect(source) as client:
            try:
                client.login(user, password)
            except (ftplib.error_perm, ConnectionResetError):  # a block cuts the connection
                return False
            return True


class PureFtpd(Ftp):
    """It logs to /dev/log, and refuses a password after three to six seconds."""

    def __init__(self, server, *options):
        if not PURE_FTPD.exists():
            pytest.skip("needs Pure-FTPd; run tests/fetch")
        self.server = server
        self.process = _started(server, self.port, PURE_FTPD, "-l", "unix", *options)


class Vsftpd(Ftp):
    log = "/var/log/vsftpd.log"

    def __init__(self, server, settings=""):
        """`settings` are lines for vsftpd.conf."""
        self.server = server
        server.write("/etc/vsftpd.conf", _VSFTPD + settings)
        server.write("/etc/pam.d/vsftpd", _PAM)
        server.run("mkdir", "-p", "/run/vsftpd/empty")
        server.write(self.log, "", 0o600)
        self.process = _started(server, self.port, "vsftpd", "/etc/vsftpd.conf")


class Nginx:
    """/private/ asks for a password."""

    port, error_log, access_log = 80, "/var/log/nginx/error.log", "/var/log/nginx/access.log"

    def __init__(self, server, settings=""):
        self.server = server
        server.write("/etc/nginx/nginx.conf", _NGINX + settings)
        server.write("/etc/nginx/passwords", f"alice:{CHEAP_HASH}\n")
        server.write("/run/www/private/index.html", "private\n")
        server.run("mkdir", "-p", "/var/log/nginx")
        self.process = _started(server, self.port, "nginx")

    def get(self, source, path, headers=()):
        """The status of the answer."""
        with closing(http.client.HTTPConnection(self.server.name)) as client:
            client.sock = self.server.connect(source, self.port)
            client.request("GET", path, headers=dict(headers))
            return client.getresponse().status

    def login(self, source, user="alice", password=PASSWORD, headers=()):
        credentials = base64.b64encode(f"{user}:{password}".encode()).decode()
        headers = {"Authorization": f"Basic {credentials}", **dict(headers)}
        try:
            return {200: True, 401: False}[self.get(source, "/private/", headers)]
        except ConnectionResetError:  # a block cuts the connection
            return False
