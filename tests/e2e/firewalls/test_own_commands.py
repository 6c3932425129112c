"""A rulebook's own `firewalladd` and `firewalldel`."""

import re

import pytest

from tests.e2e.firewalls.rigs import STOCK, Rig, StockCommands
from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for

A, B, C = "203.0.113.1", "203.0.113.2", "203.0.113.3"


class Script(Rig):
    real = False

    def prepare(self):
        self.record = self.folder / "record"
        self.record.touch()
        self.tool("note", f"echo >>{self.record}")
        self.options.update(firewalladd="note add $idx $ip", firewalldel="note del $idx ${ip}")

    def lines(self):
        return self.record.read_text().splitlines()


def test_idx_is_the_lowest_free_and_the_block_nearest_its_end_gives_way(driver):
    run = driver(Script)
    run.start(ipfwmin=100, ipfwmax=101)
    run.block(A, 900), run.block(B, 600), run.block(A, 950), run.block(C, 700)
    assert list(run.blocks) == [A, C]
    run.unblock(A), run.block(B)
    assert run.rig.lines() == [
        *(f"add 100 {A}", f"add 101 {B}", f"del 101 {B}", f"add 101 {C}"),
        *(f"del 100 {A}", f"add 100 {B}"),
    ]


def test_a_later_run_deletes_by_the_numbers_of_the_earlier(driver):
    run = driver(Script)
    run.start(ipfwmin=100)
    run.block(A), run.block(B)
    del run.blocks[A]
    run.start(ipfwmin=7)
    assert sorted(run.rig.lines()[2:]) == [f"add 7 {B}", f"del 100 {A}", f"del 101 {B}"]
    assert run.stop() == [None]
    assert run.rig.lines()[5:] == [f"del 7 {B}"]
    assert not list((run.rig.folder / "state.d").iterdir())


def test_more_stored_blocks_than_numbers_keeps_the_longest(driver):
    run = driver(Script)
    run.blocks.update({A: 600, B: 900, C: 700})
    run.start(ipfwmin=1, ipfwmax=2)
    assert list(run.blocks) == [B, C]
    assert sorted(line.split()[2] for line in run.rig.lines()) == [B, C]


def test_a_failed_unblock_is_tried_again_and_at_last_given_up(driver, monkeypatch):
    monkeypatch.setattr("sshdfilter.firewalls.changes.back_off", lambda _: 0.01)
    run = driver(Script)
    run.start(firewalldel="note del $ip; exit 3")
    run.block(A)
    heard = run.unblock(A)
    run.until(lambda: any("giving up" in line for line in run.log), "the last try")
    assert heard == ["firewalldel: exit status 3"]
    assert run.rig.lines()[1:] == [f"del {A}"] * 5
    assert run.enforcer.fault is None


def test_a_hanging_command_delays_no_other_block_and_is_ended(driver):
    run = driver(Script)
    hang = f"note add $ip; [ $ip != {A} ] || sleep 600"
    run.start(firewalladd=hang)
    hung, other = [], []
    run.enforcer.block(A, 600, hung.append)
    run.enforcer.block(B, 600, other.append)
    run.until(lambda: other, "the second block")
    assert (hung, other) == ([], [None])
    run.start(firewalladd=hang, command_timeout=1)
    assert "did not finish within 1s" in run.block(A)[0]


def test_what_the_perl_program_left_in_the_chain_goes(driver):
    run = driver(StockCommands)
    run.rig.sh(
        f"iptables -N SSHD; for ip in {A} {B} {B}; do {STOCK['firewalladd']}; done".replace(
            "$chain", "SSHD"
        )
    )
    run.blocks[B] = 600
    run.start()
    assert run.rig.held() == [B]


def blocks_roots_third_password(server, rules):
    daemon = server.start_filter(rules)
    session = server.session(GUESSER)
    for guesser, tool, bits in ((GUESSER, "iptables", 32), (GUESSER6, "ip6tables", 128)):
        assert server.guess(guesser, "root", times=2) == 2
        server.guess(guesser, "root")
        daemon.expect(f"blocked {guesser} for 5d: 3 failures")
        rule = f"-A SSHD -s {guesser}/{bits} -p tcp -m tcp --dport 22 -j DROP"
        assert server.run(tool, "-S", "SSHD").stdout.splitlines() == ["-N SSHD", rule]
    assert not server.reachable(GUESSER6)
    assert session.answers()
    assert server.login(FRIEND, "root")
    assert daemon.stop() == 0
    assert "SSHD" not in server.run("sh", "-c", "iptables -S; ip6tables -S").stdout


@pytest.mark.samples
def test_the_stock_file_of_1_5_6(server, samples):
    blocks_roots_third_password(server, (samples / "rc/stock-1.5.6").read_bytes())


@pytest.mark.parametrize(
    "options",
    [
        {**STOCK, "ip6toip4": 1},
        {"iptablesoptions": "--dport 22 -j DROP", "fwcmdpath": "/sbin", "ip6toip4": 0},
    ],
    ids=["commands", "iptablesoptions"],
)
def test_an_old_file_with_iptables_commands(server, options):
    rules = rulebook("5,3d = DEFAULT", "2,5d = '^root$'", **options)
    blocks_roots_third_password(server, rules)


def test_the_variables_are_filled_in(server):
    line = "echo $ip $chain $idx $host $user - $event >> /run/record"
    server.start_filter(rulebook("0,10m = DEFAULT", firewalladd=line, firewalldel="true"))
    server.guess(GUESSER, "bob")
    written = wait_for(lambda: server.read("/run/record"), "the command")
    assert re.fullmatch(rf"{GUESSER} SSHD 55000 {server.name} bob - \w.*\n", written)
