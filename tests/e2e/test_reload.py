"""`status` does not pass over a rulebook that the next restart would stumble on."""

import signal

from tests.lab import FRIEND, rulebook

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


def test_an_edited_list_file_and_a_deleted_rulebook_are_warnings(server):
    server.write("/etc/friends", "")
    server.start_filter(GOOD + "SECTION IPPOLICY\n+/etc/friends\n")
    server.write("/etc/friends", f"{FRIEND}\n")
    (warning,) = server.json("status")["warnings"]
    assert warning.startswith("/etc/friends was edited but not reloaded")
    server.sshdfilter("reload")
    assert server.json("status")["warnings"] == []
    server.run("rm", "/etc/sshdfilterrc")
    assert "/etc/sshdfilterrc is gone" in server.sshdfilter("reload").stdout


def test_reload_returns_once_sshd_listens_again(server):
    server.start_filter(GOOD + "SECTION OPTIONS\nports=22\n")
    server.write("/etc/ssh/sshd_config", "Port 2222\n" + server.read("/etc/ssh/sshd_config"))
    server.sshdfilter("reload")
    server.connect(FRIEND, port=2222).close()
    (warning,) = server.json("status")["warnings"]
    assert "port 2222, which ports= leaves out" in warning


def test_an_exemption_of_everyone_is_a_warning(server):
    server.start_filter(GOOD)
    server.sshdfilter("allow", "0.0.0.0/0")
    (warning,) = server.json("status")["warnings"]
    assert warning.startswith("all of IPv4 is exempt")
