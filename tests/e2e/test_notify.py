"""From a real guess through the real Apprise to a web server of ours, and `testalert`."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.e2e.test_connect import append, connect, failure, logged, prepare
from tests.lab import GUESSER, rulebook, wait_for

TOKEN = "s3cretT0ken"
HOOK = f"json://127.0.0.1:8080/{TOKEN}"


class Web(list):
    """The path and the JSON of each request. Under /refuse it answers 403, quoting the path."""

    def __init__(self):
        self.may_answer = threading.Event()
        self.may_answer.set()

    def under(self, start):
        return [sent for path, sent in self if path.startswith(start)]


@pytest.fixture
def web(server):
    seen = Web()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            seen.append((self.path, sent))
            seen.may_answer.wait(60)
            self.send_response(403 if self.path.startswith("/refuse") else 200, self.path)
            self.end_headers()
            self.wfile.write(json.dumps({"error": self.path}).encode())

    with server.network():
        listener = ThreadingHTTPServer(("127.0.0.1", 8080), Handler)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    yield seen
    seen.may_answer.set()
    listener.shutdown()
    listener.server_close()


def notifying(urls, *policy, **settings):
    lines = "".join(f"notify='{url}'\n" for url in urls)
    return f"SECTION OPTIONS\n{lines}{rulebook(*policy, **settings)}"


def test_every_url_gets_the_alert_and_a_name_stays_text(server, web):
    others = ["ntfy://127.0.0.1:8080/alerts?mode=private", f"mmost://127.0.0.1:8080/{TOKEN}"]
    server.start_filter(notifying([HOOK, *others], "0,10m = DIRTY"))
    server.raw(GUESSER).password("@channel <!here> [x](evil.example)", timeout=0.5)
    wait_for(lambda: len(web) == 3, "the alerts", 60)
    (alert,) = web.under(f"/{TOKEN}")
    assert alert["title"] == f"sshdfilter on server1: blocked {GUESSER} for 10m"
    assert f"To undo: sshdfilter unblock {GUESSER}" in alert["message"]
    for _, sent in web:
        text = json.dumps(sent).replace("\\\\", "")
        assert "(at)channel" in text
        assert not [each for each in ("@channel", "<!", "[x]", "evil.example") if each in text]


def test_mailpolicy_the_rate_limit_and_the_digest_hold(server, web):
    rules = notifying([HOOK], "0,10m = DEFAULT", mail=["-'^bob$'"], mail_limit=1)
    daemon = server.start_filter(rules)
    guessers = [f"198.51.100.{number}" for number in range(1, 5)]
    for address, user in zip(guessers, ("bob", "alice", "alice", "alice")):
        server.raw(address).password(user, timeout=0.1)
        daemon.expect(f"blocked {address} ")
    wait_for(lambda: web, "the alert", 60)
    daemon.stop()
    wait_for(lambda: len(web) == 2, "the digest", 60)
    named = [[each for each in guessers if each in str(sent)] for _, sent in web]
    assert named == [guessers[1:2], guessers[2:]]


def test_a_failing_url_holds_no_other_back_and_its_token_shows_nowhere(server, web):
    urls = [f"json://user:{TOKEN}@127.0.0.1:8080/refuse/{TOKEN}", HOOK]
    daemon = server.start_filter(notifying(urls, "0,10m = DEFAULT", debug=1))
    web.may_answer.clear()
    server.guess(GUESSER)
    wait_for(lambda: len(web) == 2, "both requests", 60)
    senders = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            shown = (process / "cmdline").read_bytes() + (process / "environ").read_bytes()
        except OSError:
            continue
        senders += [shown] * (b"sshdfilter.alerts.notify" in shown)
    assert len(senders) >= 2 and TOKEN not in str(senders)
    web.may_answer.set()
    complaint = "could not send an alert by notify 1 (json): the server answered 403 Forbidden"
    daemon.expect("answered 403 Forbidden; trying again")
    status = server.json("status")
    assert complaint in str(status["warnings"])
    assert TOKEN not in f"{status}{daemon.output}{server.sshdfilter('check').stdout}"
    assert len(web.under(f"/{TOKEN}")) == 1


def test_testalert_tells_how_each_route_went(server, web):
    urls = [HOOK, f"json://127.0.0.1:8081/{TOKEN}", f"slak://{TOKEN}"]
    rules = notifying(urls, mailto="root", smtp_host="127.0.0.1")
    server.write("/etc/sshdfilterrc", f"SECTION OPTIONS\nmail='cat > /run/mailed'\n{rules}")
    tried = server.sshdfilter("testalert", check=False)
    assert (tried.returncode, tried.stderr) == (1, "")
    assert tried.stdout.splitlines() == [
        "mail: sent",
        "mailto: FAILED: 127.0.0.1 port 25: Connection refused",
        "notify 1 (json): sent",
        "notify 2 (json): FAILED: connection refused",
        "notify 3 (slak): FAILED: Apprise does not accept this URL",
    ]
    assert "testalert" in server.read("/run/mailed") and "test alert" in web[0][1]["title"]
    checked = server.sshdfilter("check", check=False)
    assert "does not accept notify 3 (slak)" in checked.stdout and "notify 2" not in checked.stdout
    assert TOKEN not in checked.stdout + checked.stderr and "chmod o-r" in checked.stdout
    server.run("chmod", "o-r", "/etc/sshdfilterrc")
    assert "chmod" not in server.sshdfilter("check", check=False).stdout

    server.write("/etc/sshdfilterrc", notifying([HOOK]))
    sent = {"route": "notify 1 (json)", "ok": True, "message": None}
    assert server.json("testalert") == {"ok": True, "routes": [sent], "errors": []}


@pytest.mark.parametrize(
    ("rules", "complaint"),
    [
        (rulebook(), "sends no alerts; expected mailto="),
        (rulebook(mailto="root", smtp_port="many"), "bad smtp_port"),
    ],
)
def test_testalert_fails_when_it_has_nothing_to_try(server, rules, complaint):
    server.write("/etc/sshdfilterrc", rules)
    tried = server.sshdfilter("testalert", check=False)
    assert tried.returncode == 1 and complaint in tried.stdout + tried.stderr


def test_connect_sends_them_too(server, web):
    prepare(server, notifying([HOOK], "0,1d = DEFAULT"))
    append(server, logged(failure(GUESSER)))
    connect(server, GUESSER)
    wait_for(lambda: web, "the alert", 60)
    assert f"blocked {GUESSER} for 1d" in web[0][1]["title"]
