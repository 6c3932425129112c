"""`import --feed`, against web servers of the lab and a real firewall."""

import gzip
import http.server
import ssl
import subprocess
import threading
from base64 import b64encode
from contextlib import contextmanager, suppress

import pytest

from sshdfilter.blocklists import download
from sshdfilter.errors import Fault
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook

RULES = rulebook("2,10m = DEFAULT", ip=[f"+{FRIEND}"], firewall="nftables")
OTHER, REGULAR = "203.0.113.5", "203.0.113.77"


class Pages(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        page = self.server.pages.get(self.path.partition("?")[0])
        with suppress(OSError):
            if page is None:
                self.send_error(404)
            elif callable(page):
                page(self)
            else:
                self.answer(page.encode() if isinstance(page, str) else page)

    def answer(self, body, status=200, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(site, scheme="http"):
    site.pages, site.url = {}, f"{scheme}://127.0.0.1:{site.server_port}"
    threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
    with site:
        yield site
        site.shutdown()


def new_site():
    return http.server.ThreadingHTTPServer(("127.0.0.1", 0), Pages)


@pytest.fixture
def web(server):
    server.write("/etc/sshdfilterrc", RULES)
    with server.network(), serving(new_site()) as site:
        yield site


def take(server, web, name, page, *words):
    web.pages[f"/{name}"] = page
    return server.sshdfilter("import", "--feed", name, f"{web.url}/{name}", *words, check=False)


def blocks(server):
    return {row["address"]: row for row in server.json("list")}


@pytest.mark.parametrize("running", [True, False], ids=["daemon", "no daemon"])
def test_a_feed_replaces_its_own_entries_and_no_others(server, web, running):
    server.start_filter() if running else server.start_sshd()
    server.sshdfilter("block", "203.0.113.1")
    server.sshdfilter("block", "203.0.113.2", "1d")
    done = take(server, web, "a", f"{GUESSER}\n{OTHER}\n203.0.113.1\n203.0.113.2\n203.0.113.3\n")
    assert (done.returncode, done.stdout) == (0, "feed a (plain): 5 blocked, 5 added\n")
    assert "warning: feed a comes over http" in done.stderr
    take(server, web, "b", f"{OTHER}\n")
    assert "stays blocked for good" in server.sshdfilter("block", "203.0.113.3", "2d").stdout
    assert not server.reachable(GUESSER)
    assert blocks(server)[OTHER]["source"] == "a,b"

    web.pages["/a"] = gzip.compress(f"{GUESSER6}\n".encode())
    assert server.sshdfilter("import", "--refresh").stdout.splitlines() == [
        "feed a (plain): 1 blocked, 1 added, 4 removed",
        "feed b (plain): 1 blocked",
    ]
    assert server.reachable(GUESSER) and not server.reachable(GUESSER6)
    now = blocks(server)
    assert sorted(now) == [GUESSER6, "203.0.113.1", "203.0.113.2", "203.0.113.3", OTHER]
    assert now["203.0.113.1"]["expires"] is None
    assert 80_000 < now["203.0.113.2"]["seconds_left"] < 90_000 < now["203.0.113.3"]["seconds_left"]
    assert not server.reachable("203.0.113.2")

    assert "the feed a blocks again" in server.sshdfilter("unblock", GUESSER6).stdout
    server.sshdfilter("import", "--remove-feed", "b")
    assert server.reachable(OTHER)
    assert [row["name"] for row in server.json("list", "--feeds")] == ["a"]
    assert server.sshdfilter("import", "--remove-feed", "b", check=False).returncode == 1


def test_a_bad_download_leaves_the_last_good_list(server, web):
    server.start_filter()
    take(server, web, "a", f"{GUESSER}\n")
    for page, complaint in [
        (None, "the server answers 404"),
        ("", "empty"),
        ("; this list has moved\n", "empty"),
        (f"<html>\n{OTHER}\n</html>", "a web page"),
        (f"You have asked too often from\n{OTHER}\nTry again later\n", "most of the download"),
        ("0.0.0.0/0\n", "too wide"),
        ("127.0.0.1 localhost\n0.0.0.0 ads.example.org\n", "lists only"),
        (lambda h: h.answer(b"", 302, Location="file:///etc/hosts"), "redirects"),
        (lambda h: h.answer(b"", 308, Location="/a"), "redirects in a loop"),
        (lambda h: h.answer(b"203.0.113.5", **{"Content-Length": 99}), "cut short"),
        (b"#" * (download.LARGEST + 1), "larger than the limit"),
    ]:
        web.pages["/a"] = page
        done = server.sshdfilter("import", "--refresh", check=False)
        assert done.returncode == 1 and complaint in done.stderr, page
        assert "stays in force" in done.stderr
    assert list(blocks(server)) == [GUESSER] and not server.reachable(GUESSER)
    assert "the feed a failed" in server.sshdfilter("status").stdout

    # Neither a mistyped URL nor a feed that never worked is kept.
    assert server.json("import", "--feed", "a", f"{web.url}/typo")["replaced"] is False
    assert "not added" in take(server, web, "b", None).stderr
    web.pages["/a"] = lambda handler: handler.answer(b"", 308, Location="/moved")
    web.pages["/moved"] = f"{OTHER}\n"
    server.sshdfilter("import", "--refresh")
    assert list(blocks(server)) == [OTHER] and server.json("status")["warnings"] == []


def test_a_feed_spares_the_exempt_and_those_who_have_logged_in(server, web):
    daemon = server.start_filter()
    assert server.login(REGULAR)
    daemon.expect("Accepted")
    listed = [FRIEND, REGULAR, "198.51.100.0/24", "203.0.113.0/24", "10.0.0.0/8", "192.168.0.0/16"]
    done = take(server, web, "a", "\n".join(listed))
    assert (done.returncode, done.stdout) == (0, "feed a (plain): 2 blocked, 2 added, 4 refused\n")
    assert f"feed a:2: {REGULAR} is refused: it has a login on record" in done.stderr
    assert server.login(FRIEND) and server.login(REGULAR)
    assert not server.reachable(GUESSER) and not server.reachable(OTHER)

    typed_in = {"SSH_CONNECTION": f"{REGULAR} 50000 192.0.2.1 22"}
    assert server.json("import", "--feed", "a", env=typed_in)["removed"] == 0

    daemon.stop()
    server.sshdfilter("import", "--refresh")
    assert server.run("nft", "list", "ruleset").stdout == ""
    server.start_filter()
    assert server.login(REGULAR) and not server.reachable(OTHER)
    assert '"block"' not in server.sshdfilter("export").stdout


def test_https_is_verified_and_secrets_are_not_shown(server, web, tmp_path):
    key, certificate = str(tmp_path / "key"), str(tmp_path / "certificate")
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab"
    more = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(["openssl", *words.split(), *more], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    trusting = {"SSL_CERT_FILE": certificate}

    def private(handler):
        right = handler.headers["Authorization"] == f"Basic {b64encode(b'me:hush@').decode()}"
        handler.answer(f"{GUESSER}\n".encode(), 200 if right else 401)

    with server.network():
        site = new_site()
    site.socket = context.wrap_socket(site.socket, server_side=True)
    with serving(site, "https"):
        site.pages["/a"] = private
        words = ["import", "--feed", "a", site.url.replace("//", "//me:hush%40@") + "/a?key=hush"]
        refused = server.sshdfilter(*words, check=False).stderr
        assert "certificate verify failed" in refused
        assert server.sshdfilter(*words, env=trusting).stderr == ""

        web.pages["/a"] = f"{OTHER}\n"
        site.pages["/a"] = lambda handler: handler.answer(b"", 302, Location=f"{web.url}/a")
        downgraded = server.sshdfilter("import", "--refresh", env=trusting, check=False).stderr
        assert "redirects from https to http" in downgraded
    assert list(blocks(server)) == [GUESSER]
    assert "hush" not in refused + downgraded + server.sshdfilter("list", "--feeds").stdout
    assert server.path("/var/lib/sshdfilter/SSHD.feeds.json").stat().st_mode & 0o77 == 0


def test_a_download_is_bounded_in_time_and_unpacked_size(monkeypatch):
    over = threading.Event()

    def drip(handler):
        handler.answer(b"", **{"Content-Length": 10_000})
        while not over.wait(0.05):
            handler.wfile.write(b"#")

    with serving(new_site()) as site:
        site.pages["/bomb"] = gzip.compress(bytes(download.LARGEST + 1), 1)
        site.pages["/moved"] = lambda handler: handler.answer(b"", 301, Location="/bomb")
        site.pages["/torn"] = gzip.compress(b"192.0.2.9\n" * 99)[:-9]
        site.pages["/drip"] = drip
        with pytest.raises(Fault, match="larger than the limit"):
            download.fetch(f"{site.url}/moved")
        with pytest.raises(Fault, match="cut short"):
            download.fetch(f"{site.url}/torn")
        monkeypatch.setattr(download, "PATIENCE", 0.3)
        with pytest.raises(Fault, match="takes longer"):
            download.fetch(f"{site.url}/drip")
        over.set()
