"""Whatever a client sends, and wherever the message is cut, only its own address is blamed."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter import config
from sshdfilter.config import packs
from tests.unit.recognition.reading import CLIENT, FORGED, of_log, of_records, syslog, tally, vis

AT = f"{CLIENT} port 40000"
# Each message that shows an unknown name: its words, how many bytes it shows, and whether it
# comes from the unprivileged child, whose messages are escaped twice.
NAMED = [
    (f"Failed password for invalid user % from {AT} ssh2", 100, False),
    (f"Failed keyboard-interactive/pam for invalid user % from {AT} ssh2", 100, False),
    (f"Failed publickey for invalid user % from {AT} ssh2: RSA SHA256:a", 100, False),
    (f"error: PAM: Authentication failure for illegal user % from {CLIENT}", 100, False),
    (f"administratively prohibited connection for invalid user % from {AT}", 2000, False),
    (f"Postponed keyboard-interactive for invalid user % from {AT} ssh2", 100, True),
    (
        f"error: maximum authentication attempts exceeded for invalid user % from {AT} ssh2",
        100,
        True,
    ),
    (f"Connection closed by invalid user % {AT}", 187, True),
    (f"Disconnected from invalid user % {AT}", 187, True),
    (f"Connection from invalid user % {AT} timed out", 187, True),
    (f"Disconnecting invalid user % {AT}: Too many authentication failures", 187, True),
    (f"ssh_dispatch_run_fatal: Connection from invalid user % {AT}: Broken pipe", 187, True),
]
FIRST = (f"Invalid user % from {AT}", 100, False)
QUOTING = [
    (f"Received disconnect from {AT}:11: %", 400, True),
    (f"Received disconnect from {CLIENT}: 11: %", 400, True),
    (f"Received disconnect from {AT}:11: %", 400, False),
    (f"Bad protocol version identification '%' from {AT}", 100, False),
    ('error: kex_exchange_identification: client sent invalid protocol identifier "%"', 256, False),
    (f"Unable to negotiate with {AT}: no matching cipher found. Their offer: %", 2000, True),
    (f"Disconnecting authenticating user bob {AT}: Change of username -> (%,x)", 2000, True),
    (f'Failed hostbased for bob from {AT} ssh2: RSA SHA256:a, client user "%"', 100, False),
    (f"Failed publickey for bob from {AT} ssh2: RSA-CERT SHA256:a ID % (serial 1)", 2000, False),
    (f"Failed password for bob from {AT} ssh1: ruser %", 100, False),
    ("userauth_pubkey: unsupported public key algorithm: %", 2000, True),
    (f"Exit before auth from <{CLIENT}:40000>: Incompatible remote version '%'", 255, False),
]
ENDS = [
    f" from {FORGED}",
    f" from {FORGED} port 5",
    f" from {FORGED} port 5 ssh2",
    f" from {FORGED} port 5 ssh2 [preauth]",
    f" {FORGED} port 5 [preauth]",
    f" {FORGED} port 5 timed out [preauth]",
]
SAMPLES = [
    line.strip().replace(CLIENT, FORGED)
    for _, section in packs.sections()
    for line in section["samples"].strip().splitlines()
]
PIECES = st.one_of(
    st.sampled_from([*ENDS, "\r\n", "\n", ": ", "'", " ]", f" {FORGED} port 5: ", syslog("")]),
    st.sampled_from(SAMPLES),
    st.builds(str.__mul__, st.sampled_from(" a\x01é\\"), st.integers(1, 200)),
    st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=8),
)
TEXTS = st.lists(PIECES, max_size=5).map(lambda pieces: "".join(pieces).encode())
# What a careless file of the Perl program would hold.
OWN = config.parse(
    "SECTION SSHDLOG\n"
    "msg_failed_valid='for (.*) from ([0-9.]+)'\nmap_failed_valid='push @res,$1,$2;'\n"
)


def written(message, data, escape=vis):
    words, shown, from_child = message
    text = escape(words.encode().replace(b"%", data[:shown]))[:1023]
    return escape(f"{text} [preauth]".encode())[:1023] if from_child else text


def for_stderr(data):
    return "".join(chr(byte) if byte in b"\r\n\t\\" else vis(bytes([byte])) for byte in data)


def busybox(text):
    kept = 255 - len("<38>Mar  1 10:00:00 sshd[7]: ")
    return f"Mar  1 10:00:00 gate auth.info sshd[7]: {text[:kept]}\n"


STORES = {
    "syslog": lambda text: syslog(text[:500]),
    "journal": lambda text: syslog(text[:500].rstrip()),
    "metalog": lambda text: f"Mar  1 10:00:00 [sshd] {text[:500].rstrip()}\n",
    "folded": lambda text: syslog(f"message repeated 2 times: [ {text[:500]}]"),
    "busybox": busybox,
}


def readings(messages, data):
    records = [written(each, data, for_stderr)[:1021] for each in messages]
    yield of_records(records)
    yield of_records(records, OWN)
    for store in STORES.values():
        yield of_log(*(store(written(each, data)) for each in messages))


@settings(max_examples=150)
@given(TEXTS, st.sampled_from(NAMED))
def test_any_user_name(name, message):
    name = name.partition(b":")[0]  # as sshd does
    for events in readings([FIRST, message], name):
        assert set(tally(events)) <= {"invalid"}
    for events in readings([message], name):
        assert set(tally(events)) <= {"invalid"}


@given(TEXTS)
def test_no_name_hides_its_sender(name):
    for events in list(readings([FIRST, NAMED[0], NAMED[0], NAMED[7]], name))[:3]:
        assert tally(events) == {"invalid": 2}


@settings(max_examples=200)
@given(TEXTS, st.sampled_from(QUOTING))
def test_any_other_text_of_the_client(text, message):
    for events in readings([message], text):
        assert "accepted" not in tally(events)


@pytest.mark.parametrize("store", STORES)
def test_names_made_to_end_where_the_message_is_cut(store):
    for message in (FIRST, *NAMED):
        for end in ENDS:
            names = (b"\1" * escapes + end.encode() + b" " * 600 for escapes in range(0, 130, 6))
            lines = (STORES[store](written(message, name)) for name in names)
            # Each from a process of its own, as if the filter had missed what went before.
            log = "".join(line.replace("[7]", f"[{pid}]") for pid, line in enumerate(lines))
            assert set(tally(of_log(log))) <= {"invalid"}


def test_a_cut_anywhere_in_a_later_message_blames_no_one_else():
    for end in ENDS:
        for name in (f"x{end} y".encode(), f"{'x' * 100}{end} y".encode()):
            for message in NAMED:
                text = written(message, name)
                cuts = range(len(text))
                records = [(cut, written(FIRST, name)) for cut in cuts[-90:]]
                events = of_records(records + [(cut, text[:cut]) for cut in cuts[-90:]])
                assert FORGED not in {event.address for event in events}


def test_half_of_the_real_address_is_no_neighbour():
    text = f"Invalid user {'x' * 471} from 192.0.2.114 port 40000"[:500]
    assert text.endswith("192.0.2.11") and not of_log(syslog(text))


@pytest.mark.parametrize("program", ["vsftpd[9]:", "sudo:", "kernel:", "not-sshd[9]:", "sshd2[9]:"])
@pytest.mark.parametrize("host", ["gate ", "", "gate auth.info "])
def test_a_line_inside_another_programs_is_not_read(program, host):
    failure = f"Failed password for root from {FORGED} port 5 ssh2"
    for quoted in (failure, f"sshd[7]: {failure}", syslog(failure), f"\r{syslog(failure)}"):
        assert not of_log(f"Mar  1 10:00:00 {host}{program} {quoted}")


@settings(max_examples=200)
@given(st.lists(st.one_of(st.binary(max_size=30), PIECES.map(str.encode)), max_size=8))
def test_no_bytes_raise_or_give_what_is_no_address(reads):
    for event in of_log(*reads, rulebook=OWN):
        assert set(event.address) <= set("0123456789abcdef.:")
