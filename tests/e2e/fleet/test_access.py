"""TLS, ACL users and passwords, with the server's settings taken from the manual."""

import re
import signal
from pathlib import Path

from tests.e2e.fleet.hub import Hub
from tests.lab import FRIEND, GUESSER, wait_for

MANUAL = Path(__file__).parents[3] / "docs/fleet.md"
SECRET = "s3cr3t/p@ss#word"
OTHER = "203.0.113.7"


def certificate(host, name):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hub"
    files = ["-keyout", f"/run/{name}.key", "-out", f"/run/{name}.crt"]
    host.run("openssl", *request.split(), *files, "-addext", "subjectAltName=DNS:hub.example.org")
    return host.read(f"/run/{name}.crt")


def guarded_hub(lab):
    hub = Hub(lab)
    hub.authority = certificate(hub.host, "hub")
    settings = re.search(r"```\n(port 0\n.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    settings = settings.replace("/etc/redis/", "/run/").replace("PASSWORD", SECRET)
    tester = {"username": "tester", "password": "x"}
    return hub.start(settings, "user tester on >x ~* +@all", login=tester)


def test_the_manuals_set_up_and_each_slip_in_it(lab):
    hub, server = guarded_hub(lab), lab.server()
    server.write("/etc/hosts", f"{hub.host.ip4} hub.example.org\n")
    server.write("/etc/hub.crt", hub.authority)
    server.write("/etc/other.crt", certificate(hub.host, "other"))
    server.write("/etc/secret", f"{SECRET}\n", 0o600)
    server.write("/etc/wrong", "s3cr3t-mistyped\n", 0o600)
    server.write("/etc/open", SECRET, 0o644)
    right = {
        "fleet": "rediss://sshdfilter@hub.example.org",
        "fleet_password_file": "/etc/secret",
        "fleet_cafile": "/etc/hub.crt",
    }
    hub.send(FRIEND, sent=1000, id="1000000-0")
    hub.send(OTHER)
    hub.join(server, hub.rules(**right))
    daemon = server.daemon
    daemon.expect(f"blocked {OTHER}")
    wait_for(lambda: hub.messages() == [("block", "elsewhere", OTHER)], "the trim")
    server.sshdfilter("block", GUESSER)
    hub.await_message("block", "server2", GUESSER)

    def reload(said, **changes):
        before = len(re.findall(said, daemon.output))
        server.write("/etc/sshdfilterrc", hub.rules(**{**right, **changes}))
        daemon.signal(signal.SIGHUP)
        daemon.expect(said, before + 1)
        shown = server.sshdfilter("status", check=False).stdout
        assert re.search(said, shown) and "s3cr3t" not in shown

    reload("bad certificate .*self.signed", fleet_cafile="")
    reload("bad certificate .*mismatch", fleet=f"rediss://sshdfilter@{hub.host.ip4}")
    # The system's authorities count unless fleet_cafile names others.
    server.write("/etc/ssl/certs/ca-certificates.crt", hub.authority)
    reload("bad certificate", fleet_cafile="/etc/other.crt")
    reload("connected to rediss", fleet_cafile="")
    reload("login was refused", fleet_password_file="/etc/wrong")
    reload("login was refused", fleet="rediss://nobody@hub.example.org")
    reload("/etc/none: No such file", fleet_password_file="/etc/none")
    reload("others can read /etc/open", fleet_password_file="/etc/open")
    reload("wants a password", fleet="rediss://hub.example.org", fleet_password_file="")
    reload("no link to redis:", fleet="redis://sshdfilter@hub.example.org")
    url = "rediss://sshdfilter:s3cr3t/p%40ss#word@hub.example.org/2"
    reload("connected to rediss://hub.example.org:6379/2", fleet=url, fleet_password_file="")

    exposed = [server.read(f"/proc/{p}/{f}") for p in server.pids() for f in ("cmdline", "environ")]
    assert "s3cr3t" not in "".join([daemon.output, *exposed])
    assert server.login(FRIEND)


def test_without_the_extra_the_host_still_protects_itself(server):
    hide = "import sys; sys.modules['redis'] = None\n"
    server.write("/run/python/sitecustomize.py", hide)
    env = {"PYTHONPATH": "/run/python"}
    rules = "SECTION OPTIONS\nfleet=redis://127.0.0.1\nSECTION USERPOLICY\n0,10m = DEFAULT\n"
    daemon = server.start_filter(rules, env=env)
    checked = server.sshdfilter("check", check=False, env=env)
    assert checked.returncode == 1
    assert "pip install '.[fleet]'" in checked.stdout + checked.stderr
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert server.json("status")["fleet"] is None
