"""`status` does not pass over a rulebook that the next restart would stumble on."""

import signal

from tests.lab import rulebook

GOOD = rulebook("2,10m = DEFAULT", firewall="nftables")


def test_an_edit_is_a_warning_and_a_refused_reload_a_fault(server):
    daemon = server.start_filter(GOOD)
    assert server.json("status")["warnings"] == []
    server.write("/etc/sshdfilterrc", GOOD + "SECTION USERPOLICY\nmany = DEFAULT\n")
    status = server.json("status")
    assert status["ok"] and "edited but not reloaded" in status["warnings"][0]

    daemon.signal(signal.SIGHUP)
    daemon.expect("the old rulebook stays")
    done = server.sshdfilter("status", check=False)
    assert done.returncode == 1 and "was not reloaded" in done.stdout + done.stderr

    server.write("/etc/sshdfilterrc", GOOD)
    daemon.signal(signal.SIGHUP)
    daemon.expect("]: reloaded")
    status = server.json("status")
    assert (status["ok"], status["warnings"]) == (True, [])
