"""What holds for every service other than SSH, whichever pack reads its log."""

import signal
import socket
import sys

import pytest

from tests.lab import FRIEND, GUESSER, chat, rulebook, wait_for
from tests.lab.chat import PORT, wrong


def rules(*section, policy="2,10m = DEFAULT", **options):
    own = "\n".join(["SECTION SERVICE chatd", *section, ""]) if section else ""
    return rulebook(policy, **{"firewall": "nftables", **options}) + own


def reaches(server, source=GUESSER, port=PORT):
    return server.reachable(source, port=port)


def chatd(server):
    return next(iter(server.json("status")["services"]), None)


def reload(server, daemon, text, count=1):
    server.write("/etc/sshdfilterrc", text)
    daemon.signal(signal.SIGHUP)
    daemon.expect("reloaded|the old rulebook stays", count=count)


@pytest.fixture
def server(server):
    chat.install(server)
    return server


@pytest.mark.parametrize("firewall", ["nftables", "iptables"])
def test_each_service_has_its_own_counts_and_ports(server, firewall):
    chat.listen(server, 7000)
    daemon = server.start_filter(rules(services="chatd", firewall=firewall))
    server.guess(GUESSER, times=2)
    chat.log(server, wrong(GUESSER), wrong(GUESSER), *[wrong("198.51.100.7")] * 3)
    daemon.expect("chatd: blocked 198.51.100.7")
    assert reaches(server, port=7000)
    chat.log(server, wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER} for 10m")
    assert not reaches(server, port=7000) and reaches(server, FRIEND, 7000)
    assert server.login(GUESSER)
    assert not reaches(server, port=7000)
    daemon.stop()
    assert reaches(server, port=7000)
    server.start_filter()
    assert not reaches(server, port=7000) and server.reachable(GUESSER)


def test_a_reload_turns_a_service_on_changes_it_and_turns_it_off(server):
    chat.listen(server)
    chat.listen(server, 7000, program="other")
    daemon = server.start_filter(rules())
    assert chatd(server) is None
    reload(server, daemon, rules("0,1h = DEFAULT"))
    daemon.expect(f"chatd: guarding port {PORT}, reading {chat.LOG}")
    chat.log(server, wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER} for 1h")
    assert not reaches(server)

    server.write("/var/log/other.log", "")
    reload(server, daemon, rules("ports=7000", "logsource='/var/log/other.log'"), 2)
    wait_for(lambda: not reaches(server, port=7000), "the block to move")
    assert reaches(server) and chatd(server)["sources"] == ["/var/log/other.log"]

    reload(server, daemon, rules(), 3)
    assert reaches(server, port=7000) and chatd(server) is None
    reload(server, daemon, rules(services="chatd"), 4)
    wait_for(lambda: not reaches(server), "the stored block to be back")


def test_a_faulty_section_is_a_fault_and_spoils_nothing_else(server):
    daemon = server.start_filter(rules("0,1h = DEFAULT"))
    reload(server, daemon, rules("ports=many", services="nosuch"))
    status = server.json("status")
    assert not status["ok"]
    assert sorted(fault.partition(":")[0] for fault in status["faults"]) == ["chatd", "nosuch"]
    chat.log(server, wrong(FRIEND))
    daemon.expect(f"chatd: blocked {FRIEND} for 1h")
    server.guess(GUESSER, times=3)
    daemon.expect(f"]: blocked {GUESSER} for 10m")


def test_auto_finds_a_server_that_starts_later(server):
    daemon = server.start_filter(rules(services="auto"))
    assert server.json("status")["services"] == []
    chat.listen(server, 7000)
    daemon.expect("chatd: guarding port 7000")
    rows = {row["name"]: row for row in server.json("services")}
    assert (rows["chatd"]["found"], rows["chatd"]["reading"]) == ([7000], [chat.LOG])
    assert [name for name, row in rows.items() if row["on"]] == ["chatd"]


def test_services_says_how_to_guard_what_it_finds(server):
    server.write("/etc/sshdfilterrc", rules())
    assert "To guard" not in server.sshdfilter("services").stdout
    chat.listen(server)
    assert "add chatd to services= in /etc/sshdfilterrc" in server.sshdfilter("services").stdout
    server.write("/etc/sshdfilterrc", rules(services="chatd"))
    assert "To guard" not in server.sshdfilter("services").stdout
    server.sshdfilter("block", GUESSER)
    said = server.sshdfilter("unblock", GUESSER, "--service", "chatd").stdout
    assert f"{GUESSER} was not blocked for chatd" in said


def test_a_fault_that_a_client_brings_about_undoes_no_install(server):
    ask = (
        "from sshdfilter import config; from sshdfilter.install import change; "
        "print(change.why_not_protecting(config.load(None)))"
    )
    section = "SECTION SERVICE mysql\nlogsource='/var/log/db.log'\n"
    server.write("/var/log/db.log", "")
    daemon = server.start_filter(rules() + section)
    line = "2026-03-01 10:00:05 4 [Warning] Access denied for user 'a'@'name.example'"
    server.run("sh", "-c", 'echo "$0" >> /var/log/db.log', line)
    wait_for(lambda: server.sshdfilter("status", check=False).returncode, "the fault")
    assert server.run(sys.executable, "-c", ask).stdout == "None\n"
    reload(server, daemon, rules() + section.replace("db.log", "none"))
    assert "mysql: logsource /var/log/none" in server.run(sys.executable, "-c", ask).stdout


def test_a_host_without_sshd(server):
    chat.listen(server)
    server.overlay("/usr/sbin")
    server.run("rm", "/usr/sbin/sshd")
    daemon = server.start_filter(rules("0,1h = DEFAULT"))
    chat.log(server, wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER}")
    assert not reaches(server) and reaches(server, FRIEND) and server.json("status")["ok"]


def test_status_shows_an_unreadable_log_and_a_proxy(server):
    daemon = server.start_filter(rules(services="chatd", metrics_file="/run/m.prom"))
    chat.log(server, wrong("127.0.0.1"))
    daemon.expect("local proxy")
    assert "chatd: a login failed from 127.0.0.1" in server.sshdfilter("status").stdout
    chat.log(server, *(wrong("10.0.0.5", user) for user in "abc"))
    daemon.expect("chatd: blocked 10.0.0.5")
    assert "has come from 10.0.0.5" in server.sshdfilter("status").stdout
    reload(server, daemon, rules("logsource='/var/log/none'", metrics_file="/run/m.prom"))
    done = server.sshdfilter("status", check=False)
    assert done.returncode == 1 and "chatd: logsource /var/log/none" in done.stdout + done.stderr
    metric = 'sshdfilter_ok{chain="SSHD-chatd",service="chatd"} 0'
    wait_for(lambda: metric in server.read("/run/m.prom"), "the metrics")


def test_a_flood_in_a_service_s_log_does_not_hold_ssh_s_blocks_back(server):
    daemon = server.start_filter(rules("never = '^flood$'", "0,1h = DEFAULT", policy="0 = DEFAULT"))
    ssh = server.ssh(GUESSER)
    assert ssh.prompted()
    # Both wait while the filter is stopped, and the flood has been waiting longer.
    daemon.signal(signal.SIGSTOP)
    chat.log(server, *[wrong(FRIEND, "flood")] * 20_000, wrong(FRIEND))
    ssh.guess(1)
    daemon.signal(signal.SIGCONT)
    daemon.expect(f"chatd: blocked {FRIEND}")
    assert 0 < daemon.output.index(f"]: blocked {GUESSER}") < daemon.output.index("chatd: blocked")


@pytest.mark.parametrize("firewall", ["nftables", "iptables"])
def test_a_block_stops_datagrams_to_the_service_alone(server, firewall):
    chat.install(server, chat.PACK.replace("ports =", "udp_ports ="))
    daemon = server.start_filter(rules("0,1h = DEFAULT", firewall=firewall))
    chat.log(server, wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER}")
    for port, first in ((PORT, FRIEND), (7000, GUESSER)):
        with server.network(), socket.socket(type=socket.SOCK_DGRAM) as listener:
            listener.bind((server.ip4, port))
            listener.settimeout(30)
            for source in (GUESSER, FRIEND):
                chat.send_datagram(server, source, port)
            assert listener.recvfrom(1)[1][0] == first
    assert server.reachable(GUESSER)


@pytest.mark.parametrize("firewall", ["nftables", "iptables"])
def test_ports_all_closes_every_port(server, firewall):
    chat.listen(server, 7000, program="other")
    daemon = server.start_filter(rules("ports=all", "0,1h = DEFAULT", firewall=firewall))
    assert "closes SSH" in server.sshdfilter("check").stdout
    session = server.session(GUESSER)
    chat.log(server, wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER}")
    assert not reaches(server, port=7000) and not server.reachable(GUESSER)
    assert reaches(server, FRIEND, 7000) and session.answers()


def test_a_pack_s_usual_ports_leave_out_sshd_s(server):
    chat.install(server, chat.PACK.replace(f"ports = {PORT}", f"ports = 22 {PORT}"))
    server.start_sshd()
    server.write("/var/log/auth.log", "")
    daemon = server.start_filter(rules("0,1h = DEFAULT", logsource="/var/log/auth.log"))
    chat.log(server, wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER}")
    assert chatd(server)["ports"] == [PORT] and server.reachable(GUESSER)


def test_logpid_believes_only_the_server(server):
    chat.listen(server)
    (pid,) = server.pids("chatd")
    server.write("/run/chatd.pid", f"{pid}\n")
    daemon = server.start_filter(rules("logpid=/run/chatd.pid", "0,1h = DEFAULT"))
    chat.log(server, wrong(FRIEND), pid=1)
    chat.log(server, wrong(GUESSER), pid=pid)
    daemon.expect(f"chatd: blocked {GUESSER}")
    assert reaches(server, FRIEND)


def test_a_reverse_name_blames_no_one_and_status_gives_the_cure(server):
    pack = chat.PACK.replace("<address>", "<host>")
    chat.install(server, pack.replace("role = failed", "role = failed\nadvice = use -n"))
    chat.listen(server)
    daemon = server.start_filter(rules("0,1h = DEFAULT"))
    server.connect(GUESSER, PORT)
    chat.log(server, wrong(FRIEND), wrong(GUESSER))
    daemon.expect(f"chatd: blocked {GUESSER}")
    # Once the server has logged a name, not even a connected address is believed.
    server.connect(FRIEND, PORT)
    chat.log(server, wrong("client.example"), wrong(FRIEND))
    wait_for(lambda: chatd(server)["records"] == 4, "the lines to be read")
    assert chatd(server)["blocks"] == 1
    assert reaches(server, FRIEND)
    (fault,) = server.json("status")["faults"]
    assert fault.startswith("chatd: ") and "use -n" in fault
    reload(server, daemon, rules("0,1h = DEFAULT"))
    assert server.json("status")["ok"]


def test_the_mail_names_the_service(server):
    server.start_filter("mail='cat > /run/a && mv /run/a /run/mail'\n" + rules("0,1h = DEFAULT"))
    chat.log(server, wrong(GUESSER))
    wait_for(server.path("/run/mail").exists, "the mail")
    assert f"blocked {GUESSER} from chatd for 1h" in server.read("/run/mail")


def test_check_runs_a_pack_s_samples(server):
    server.write("/etc/sshdfilterrc", rules())
    assert "fine" in server.sshdfilter("check").stdout
    server.write("/etc/other.rc", rules(services="chatd", firewall="hosts"))
    done = server.sshdfilter("check", "--config", "/etc/other.rc", check=False)
    assert done.returncode == 1 and "cannot block chatd's ports" in done.stdout
    chat.install(server, chat.PACK.replace("=> failed 192.0.2.9", "=> failed 192.0.2.10"))
    done = server.sshdfilter("check", check=False)
    assert done.returncode == 1 and "[wrong password]" in done.stdout


COUNTING = """
import sys
from sshdfilter import cli
def note(event, details):
    if event == "open" and details[1] and str(details[0]).endswith("/chatd.ini"):
        print("opened", details[0], flush=True)
    if event == "os.listdir" and details[0] == "/proc":
        if sys._getframe(2).f_code.co_filename.endswith("system/listeners.py"):
            print("scanned", flush=True)
sys.addaudithook(note)
cli.main()
"""


@pytest.mark.parametrize("services", ["chatd", "auto"])
def test_a_start_reads_a_pack_once_and_scans_the_listeners_once(server, services):
    chat.listen(server, 7000)
    server.write("/etc/sshdfilterrc", rules(services=services))
    daemon = server.start(sys.executable, "-c", COUNTING, "-D", "-e")
    daemon.expect("chatd: guarding port 7000")
    daemon.expect("ready:")
    assert (daemon.output.count("chatd.ini"), daemon.output.count("scanned")) == (1, 1)
