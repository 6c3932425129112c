"""A block that stops no one is a fault, whatever lets the guesser past it."""

from tests.lab import GUESSER, rulebook, wait_for


def test_a_block_on_the_wrong_port_shows_in_status(server):
    daemon = server.start_filter(rulebook("0,10m = DEFAULT", firewall="nftables", ports=2222))
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")

    def faults():
        server.guess(GUESSER)
        return server.json("status")["faults"]

    assert any(f"{GUESSER} is blocked on port 2222" in each for each in wait_for(faults, "a fault"))
