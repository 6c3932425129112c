"""What a real daemon did, as `report`, node_exporter and LogWatch show it."""

import re
import signal
import time
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sshdfilter.resources import resource
from tests.lab import FRIEND, GUESSER, GUESSER6, SSHDFILTER, rulebook, wait_for

POLICY = ("1,10m = DEFAULT", "0,forever = INVALID", "0,forever = DIRTY")
METRICS = "/var/lib/textfiles/sshdfilter.prom"
RSYSLOG = """module(load="imuxsock")
auth,authpriv.* /var/log/auth.log
"""
# A client's name that reads like a message of ours.
NAME = "blocked 203.0.113.9 for 1d"


def attack(server, log):
    """Three guesses, two blocks and a login."""
    assert server.login(FRIEND)
    server.guess(GUESSER, times=2)
    server.ssh(GUESSER6, NAME)
    wait_for(lambda: len(re.findall(r"sshdfilt\[\d+\]: blocked ", log())) == 2, "both blocks")


def test_report(server):
    assert "No guess" in server.sshdfilter("report").stdout
    daemon = server.start_filter(rulebook(*POLICY, firewall="nftables"))
    attack(server, lambda: daemon.output)
    totals = {"guesses": 3, "probes": 0, "logins": 1, "blocks": 2, "sources": 2, "names": 2}
    wait_for(lambda: server.json("report")["totals"] == totals, "the history")
    daemon.stop()

    text = server.sshdfilter("report").stdout
    assert re.search(rf"^{GUESSER} +2 +0 +0 ", text, re.M) and re.search(f"^{NAME} +1$", text, re.M)
    assert "\x1b" not in text and max(map(len, text.splitlines())) <= 80
    # The block is of the /64, and belongs to the address's story all the same.
    one = server.json("report", GUESSER6, "--html", "/run/page")
    assert (one["names"], one["totals"]["blocks"]) == ([{"user": NAME, "guesses": 1}], 1)
    assert NAME in server.read("/run/page") and GUESSER not in server.read("/run/page")
    assert server.json("report", "198.51.100.0/24")["totals"]["logins"] == 1

    server.write("/var/lib/sshdfilter/SSHD.sqlite", "not a database" * 100)
    broken = server.sshdfilter("report", check=False)
    assert broken.returncode == 1 and re.fullmatch("sshdfilter: .* is corrupt .*\n", broken.stderr)


def values(text):
    return {
        sample.name + sample.labels.get("kind", "").upper(): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def scrape(server):
    with server.network(), suppress(OSError):
        return build_opener(ProxyHandler({})).open("http://127.0.0.1:9100/metrics").read().decode()


def test_node_exporter_serves_the_metrics(server):
    folder = METRICS.rpartition("/")[0]
    server.run("mkdir", folder)
    daemon = server.start_filter(rulebook(*POLICY, firewall="nftables", metrics_file=METRICS))
    first = values(wait_for(lambda: server.read(METRICS), "the metrics"))
    assert (first["sshdfilter_ok"], first["sshdfilter_events_totalFAILED"]) == (1, 0)
    attack(server, lambda: daemon.output)
    daemon.signal(signal.SIGHUP)  # writes them at once
    wait_for(lambda: values(server.read(METRICS))["sshdfilter_blocked"] == 2, "the new metrics")

    server.start(
        *("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"),
        *("prometheus-node-exporter", "--web.listen-address=127.0.0.1:9100"),
        *("--collector.disable-defaults", "--collector.textfile"),
        f"--collector.textfile.directory={folder}",
    )
    served = values(wait_for(lambda: scrape(server), "node_exporter"))
    assert served["node_textfile_scrape_error"] == 0 and set(first) <= set(served)
    events = [served[f"sshdfilter_events_total{k}"] for k in ("FAILED", "INVALID", "ACCEPTED")]
    assert (events, served["sshdfilter_blocks_total"]) == ([2, 1, 1], 2)
    for stamp in ("written", "last_record"):
        assert served[f"sshdfilter_{stamp}_timestamp_seconds"] == pytest.approx(time.time(), abs=99)

    daemon.stop()
    assert values(scrape(server))["sshdfilter_ok"] == 0
    with open(resource("docs", "reports.md")) as manual:
        documented = re.findall(r"^\| `(sshdfilter_\w+)", manual.read(), re.M)
    assert set(documented) == set(re.findall(r"# TYPE (\w+)", server.read(METRICS)))


def test_a_metrics_file_that_cannot_be_written_is_only_a_warning(server):
    daemon = server.start_filter(rulebook(*POLICY, firewall="nftables", metrics_file=METRICS))
    daemon.expect(f"cannot write the metrics: .*{METRICS}")
    status = server.json("status")
    assert status["ok"] and any(METRICS in warning for warning in status["warnings"])


def logwatch(server, detail):
    """The sections by title. Of all days, since midnight may have passed."""
    services = [f"--service={name}" for name in ("sshdfilter", "sshd", "secure")]
    words = ["--output=stdout", "--numeric", "--range=all", f"--detail={detail}"]
    done = server.run("logwatch", *words, *services)
    assert not done.stderr
    return dict(re.findall(r"-{5} (\S[^\n]*) Begin -+ *\n(.*?)-{5} \1 End", done.stdout, re.S))


def test_logwatch(server):
    server.run("cp", "-rn", resource("etc", "logwatch"), "/etc/")
    server.write("/etc/rsyslog.conf", RSYSLOG)
    server.start("rsyslogd", "-n")
    wait_for(server.path("/dev/log").exists, "rsyslogd")

    def log():
        return server.read("/var/log/auth.log")

    server.write("/etc/sshdfilterrc", rulebook(*POLICY, firewall="nftables"))
    server.start(SSHDFILTER, "-D")
    wait_for(lambda: "ready:" in log(), "the daemon")
    attack(server, log)
    server.sshdfilter("unblock", GUESSER)
    wait_for(lambda: "unblocked" in log(), "the log")

    sections = logwatch(server, 0)
    assert sections["sshdfilter"].split("\n")[1:-2] == [
        " Starts: 1, blocks: 2, unblocks: 1",
        " ",
        " Blocked:",
        f"    {GUESSER}: 1 Time(s)",
        "    2001:db8:66::/64: 1 Time(s)",
    ]
    assert re.search(rf"Failed logins from:\s+{GUESSER}: 2 Times", sections["SSHD"])
    assert re.search(rf"Users logging in through sshd:\s+alice:\s+{FRIEND}: 1", sections["SSHD"])
    assert set(sections) == {"sshdfilter", "SSHD"}
    assert "last for good: " in logwatch(server, 5)["sshdfilter"]


def test_logwatch_shows_failures_first_and_cuts_long_lists(server):
    server.run("cp", "-rn", resource("etc", "logwatch"), "/etc/")
    messages = [f"blocked 203.0.113.{n} for 1h: why" for n in (*range(12), 7)]
    messages += ["refused 2001:db8::9: blocked", "could not block 192.0.2.9: nft", "odd \x1b[2J"]
    stamp = time.ctime()[4:19]
    lines = (f"{stamp} host sshdfilt[7]: {message}\n" for message in messages)
    server.write("/var/log/auth.log", "".join(lines))
    lines = [line.strip() for line in logwatch(server, 0)["sshdfilter"].splitlines()]
    assert list(filter(None, lines))[1:5] == [
        "Blocks that FAILED:",
        "could not block 192.0.2.9: nft: 1 Time(s)",
        "Blocked:",
        "203.0.113.7: 2 Time(s)",
    ]
    assert {"and 2 more", "2001:db8::9: 1 Time(s)", "odd ?[2J: 1 Time(s)"} <= set(lines)
    assert "more" not in logwatch(server, 10)["sshdfilter"]
