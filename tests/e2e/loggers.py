"""The real programs that stand between a server and its log, on a host of the lab."""

from tests.lab import wait_for

AUTH_LOG, FIFO = "/var/log/auth.log", "/var/run/sshd.fifo"
DROPBEAR_KEY = "/etc/ssh/dropbear_key"


def start_rsyslog(host, target=AUTH_LOG, settings=""):
    host.write(
        "/run/rsyslog.conf",
        f'module(load="imuxsock" SysSock.UsePIDFromSystem="on")\n{settings}\n'
        f"auth,authpriv.* {target}\n",
    )
    host.path("/dev/log").unlink(missing_ok=True)
    rsyslog = host.start("rsyslogd", "-n", "-f", "/run/rsyslog.conf", "-iNONE")
    wait_for(host.path("/dev/log").exists, "/dev/log")
    return rsyslog


def start_journald(host, forward=False):
    """With `forward`, it passes messages on to a socket that rsyslog has, as under systemd."""
    host.write("/etc/machine-id", "0123456789abcdef0123456789abcdef\n")
    host.write(
        "/etc/systemd/journald.conf.d/zz-lab.conf",
        f"[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\nForwardToSyslog={forward}\n",
    )
    host.path("/run/systemd/journal").mkdir(parents=True, exist_ok=True)
    if forward:
        host.run("ln", "-s", "/run/forwarded", "/run/systemd/journal/syslog")
    journald = host.start("/lib/systemd/systemd-journald")
    host.run("ln", "-sf", "/run/systemd/journal/dev-log", "/dev/log")
    query = ["journalctl", f"_PID={journald.pid}"]
    wait_for(lambda: "Journal started" in host.run(*query, check=False).stdout, "journald")
    return journald


def dropbear_key(server):
    server.run("dropbearkey", "-t", "ed25519", "-f", DROPBEAR_KEY)
    return DROPBEAR_KEY


def wait_for_port(server, port=22):
    wait_for(lambda: server.run("ss", "-Hltn", f"sport = {port}").stdout, f"port {port}")


def failure(address, user="alice", port=4000):
    return f"Failed password for {user} from {address} port {port} ssh2"


def logged(*messages):
    """As syslog would store them, each from a connection of its own."""
    header = "Dec 21 07:00:00 host sshd"
    return "".join(f"{header}[{pid}]: {text}\n" for pid, text in enumerate(messages, 5000))


def append(host, text, name=AUTH_LOG):
    with host.path(name).open("a") as file:
        file.write(text)
