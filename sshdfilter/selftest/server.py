"""Makes a host into an SSH server, with accounts and a configuration of its own."""

from __future__ import annotations

from collections.abc import Sequence

from sshdfilter.selftest.hosts import Host

# These accounts exist only inside the host, which nothing outside its switch can reach.
PASSWORD = "correct horse"
CHEAP_HASH = "$5$rounds=1000$selftest$thUAdwhi0qkWLIIKMXaqF6NHjzdr3y7j8/w6x17Jla."
SSHD_CONFIG = "/etc/ssh/sshd_config"
HOST_KEY = "/etc/ssh/private_host_key"

_FIRST_UID = 61000
_SETTINGS = f"HostKey {HOST_KEY}\nPermitRootLogin yes\nPasswordAuthentication yes\n"


def home_of(user: str) -> str:
    # Not under /home or /root, where this very program may be installed.
    return f"/run/home/{user}"


def furnish(host: Host, users: Sequence[str], settings: str = "", hashed: str = CHEAP_HASH) -> None:
    """Gives root and `users` the password PASSWORD. `settings` are lines for sshd_config."""
    host.overlay("/etc")
    host.empty("/etc/ssh")
    host.empty("/var/log")
    _add_accounts(host, ["root", *users], hashed)
    host.write("/etc/nsswitch.conf", "passwd: files\ngroup: files\nshadow: files\n")
    for name in ("hosts.allow", "hosts.deny", "nologin", "sshdfilterrc"):
        (host.path("/etc") / name).unlink(missing_ok=True)
    host.path("/run/sshd").mkdir(0o755)
    host.write(SSHD_CONFIG, _SETTINGS + settings)
    host.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", HOST_KEY)


def _add_accounts(host: Host, users: Sequence[str], hashed: str) -> None:
    known = host.path("/etc/passwd").read_text(errors="replace").splitlines()
    # The system's accounts stay, sshd's among them, but with no password.
    others = [line for line in known if line.partition(":")[0] not in users]
    passwd, shadow = [], []
    for number, user in enumerate(users):
        uid = number and _FIRST_UID + number
        passwd.append(f"{user}:x:{uid}:{uid}::{home_of(user)}:/bin/sh")
        shadow.append(f"{user}:{hashed}:19000:0:99999:7:::")
        host.path(home_of(user)).mkdir(0o755, parents=True)
    host.write("/etc/passwd", "\n".join([*passwd, *others, ""]))
    host.write("/etc/shadow", "\n".join([*shadow, ""]), 0o600)
