"""`selftest`, run on a lab host so that whatever it left behind would show."""

import signal

import pytest

from tests.lab import SSHDFILTER, rulebook, wait_for

STEPS = ["started", "guessed", "blocked", "served", "expired"]
ODD_FIRST = "/var/lib/odd:/usr/sbin:/usr/bin:/sbin:/bin"


def traces(host):
    """The firewall, links, mounts, processes and every file that is private to the host."""
    listing = "nft list ruleset; ip -br link; cat /proc/mounts; find /run /var/log /etc/ssh -ls"
    return host.run("sh", "-c", listing).stdout, host.pids()


def with_sshd(host, script):
    host.write("/var/lib/odd-sshd", f"#!/bin/sh\n{script}\n", 0o755)
    host.write("/etc/sshdfilterrc", rulebook(sshdpath="/var/lib/odd-sshd"))


def test_passes_with_no_configuration_and_leaves_nothing(server, tmp_path):
    server.start_sshd()
    before = traces(server)
    lines = server.sshdfilter("selftest", env={"TMPDIR": str(tmp_path)}).stdout.splitlines()
    assert [line.split()[:2] for line in lines[:-1]] == [["ok", step] for step in STEPS]
    assert "OpenSSH_" in lines[0] and "nftables" in lines[0]
    assert max(map(len, lines)) <= 80
    assert traces(server) == before and not list(tmp_path.iterdir())


def test_takes_the_firewall_from_the_rulebook_and_no_command(server, tmp_path):
    """Also where no overlay can be mounted."""
    refusing = '#!/bin/sh\ncase $* in *overlay*) exit 32 ;; esac\nexec /bin/mount "$@"\n'
    server.write("/var/lib/odd/mount", refusing, 0o755)
    rules = rulebook("0 = DEFAULT", firewall="iptables", mail=["+DEFAULT"])
    server.write("/etc/sshdfilterrc", f"{rules}SECTION OPTIONS\nmail='touch {tmp_path}/mailed'\n")
    answer = server.json("selftest", check=True, env={"PATH": ODD_FIRST})
    assert "selftest" not in server.read("/etc/passwd")
    assert answer["ok"] and [step["step"] for step in answer["steps"]] == STEPS
    assert "iptables" in answer["steps"][0]["detail"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("option", "step", "detail"),
    [
        ("NoSuchOption=1", "started", "did not start"),
        ("MaxAuthTries=1", "guessed", "shut out after 1 of the 2"),
        ("DenyUsers=*@198.51.100.10", "served", "could not log in"),
    ],
)
def test_stops_at_the_step_that_fails(server, option, step, detail):
    with_sshd(server, f"exec /usr/sbin/sshd -o '{option}' \"$@\"")
    done = server.sshdfilter("selftest", check=False)
    steps, _, log = done.stdout.partition("\n\n")
    assert done.returncode == 1 and not done.stderr
    assert steps.splitlines()[-1].split()[:2] == ["FAILED", step] and detail in steps
    assert "The private filter and sshd said" in log


def test_fails_on_an_sshd_whose_messages_are_not_understood(server):
    with_sshd(server, 'exec /var/lib/reworded "$@"')
    program = server.path("/usr/sbin/sshd").read_bytes()
    # Either the announcement of a password or the word of its failure would do.
    program = program.replace(b"Failed\0", b"Flunks\0").replace(b"try method", b"use method")
    server.write("/var/lib/reworded", program, 0o755)
    answer = server.json("selftest")
    assert not answer["ok"]
    assert answer["steps"][-1]["step"] == "blocked"
    assert "does not understand" in answer["steps"][-1]["detail"]


def test_fails_on_a_firewall_that_drops_nothing(server):
    for tool in ("iptables", "iptables-restore", "ip6tables", "ip6tables-restore", "ipset"):
        server.write(f"/var/lib/odd/{tool}", "#!/bin/sh\ncat > /dev/null\n", 0o755)
    server.write("/etc/sshdfilterrc", rulebook(firewall="iptables"))
    answer = server.json("selftest", env={"PATH": ODD_FIRST})
    assert not answer["ok"] and answer["steps"][-1]["step"] in ("started", "blocked")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["INT", "KILL"])
def test_leaves_nothing_when_interrupted(server, number):
    before = traces(server)
    selftest = server.start(SSHDFILTER, "selftest")
    selftest.expect("started")
    selftest.signal(number)
    assert selftest.wait() != 0 and "Traceback" not in selftest.output
    wait_for(lambda: traces(server) == before, "the private hosts to vanish")


def test_says_in_one_line_what_it_lacks(server):
    def complaint(*prefix):
        done = server.run(*prefix, SSHDFILTER, "selftest", check=False)
        assert done.returncode == 1
        (line,) = (done.stdout + done.stderr).splitlines()
        return line

    assert "needs root" in complaint("unshare", "--user")
    assert "cannot make private namespaces" in complaint("setpriv", "--bounding-set=-sys_admin")
    server.write("/etc/sshdfilterrc", rulebook(sshdpath="/no/sshd"))
    assert "/no/sshd, which is missing; install openssh-server" in complaint()
