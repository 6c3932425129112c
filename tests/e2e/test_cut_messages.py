"""A real sshd cuts a long message for syslog, and the cut falls just after a forged address."""

import json

from tests.lab import FRIEND, GUESSER, SSHDFILTER

REPLAY = (SSHDFILTER, "replay", "--json", "-")


def test_a_name_that_pushes_the_real_address_off_blames_only_its_sender(server):
    syslog = server.syslog()
    server.start_sshd(syslog=True)
    client = server.raw(GUESSER)
    client.password("\1" * 75 + f" {FRIEND} port 5 [preauth]" + " " * 100)
    client.close()
    syslog.expect("(Connection closed by|Connection reset by) invalid user")
    messages = syslog.output.splitlines()
    assert messages[-1].rstrip().endswith(f" {FRIEND} port 5 [preauth]")

    # As a file keeps it, as the journal trims it, and with the connection's start lost.
    for lines in (messages, map(str.rstrip, messages), [messages[-1].rstrip()]):
        told = server.run(*REPLAY, input="\n".join(lines)).stdout.splitlines()
        assert FRIEND not in {json.loads(row).get("address") for row in told}
        assert json.loads(told[-1])["unrecognised"] == 0
