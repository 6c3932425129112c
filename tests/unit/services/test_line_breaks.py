"""A name or URL with line breaks, as the servers log it, blames and forgives no one else."""

import math
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter.config import service_packs
from sshdfilter.core.line_breaks import HOLD, LONGEST_SPAN, LineBreakFilter
from sshdfilter.core.service_recogniser import ServiceRecogniser
from tests.lab import SSHDFILTER

CLIENT, OTHER = "192.0.2.9", "192.0.2.77"
# Each server's message for an unknown name or a missing page, and the longest text that it logs.
MESSAGES = {
    "mysql": (
        "2026-03-01 10:00:05 4 [Warning] Access denied for user '{text}'@'{address}'"
        " (using password: YES)",
        128,
    ),
    "proftpd": (
        "2026-03-01 10:00:05,123 gate proftpd[7] 127.0.0.1 ({address}[{address}]): USER {text}:"
        " no such user found from {address} [{address}] to 192.0.2.1:21",
        800,
    ),
    "nginx": (
        '2026/03/01 10:00:05 [error] 7#7: *1 open() "/srv/{text}" failed (2: No such file or'
        ' directory), client: {address}, server: , request: "GET /%0A HTTP/1.1"',
        1800,
    ),
    "gitea": (
        "2026/03/01 10:00:05 auth.go:231:SignInPost() [W] Failed authentication attempt for {text}"
        " from {address}:4000: user does not exist [uid: 0, name: {text}]",
        254,
    ),
}
NGINX_FAILURE = (
    '2026/03/01 10:00:05 [error] 7#7: *1 user "{text}": password mismatch, client: {address}, '
    "server: "
)


def failure(name, address):
    template = NGINX_FAILURE if name == "nginx" else MESSAGES[name][0]
    return template.format(text="a", address=address)


def events(name, lines, live=True):
    pack = service_packs.load(name)
    held, recogniser = LineBreakFilter(pack, live), ServiceRecogniser(pack)
    believed = [kept for line in lines for kept in held.add(line, line, 0)] + held.release(math.inf)
    return [event for line in believed for event in recogniser.feed(line, None, 0)]


def logged(name, text):
    template, longest = MESSAGES[name]
    assert len(text) <= longest
    return template.format(text=text, address=CLIENT).split("\n")


def blamed(name, lines, live=True):
    return [event.address for event in events(name, lines, live)]


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("name", MESSAGES)
def test_a_false_line_inside_a_name(name, live):
    lines = logged(name, f"x\n{failure(name, OTHER)}\n")
    assert OTHER not in blamed(name, lines, live)


@pytest.mark.parametrize("name", MESSAGES)
def test_a_name_that_makes_every_line_look_whole(name):
    begin, _, end = MESSAGES[name][0].partition("{text}")
    end, begin = end.format(address=OTHER, text="a"), begin.format(address=OTHER)
    middle = failure(name, OTHER) + "\n" if name == "nginx" else ""
    lines = logged(name, f"a{end}\n{middle}{begin}a")
    recogniser = ServiceRecogniser(service_packs.load(name))
    assert OTHER in [event.address for line in lines for event in recogniser.feed(line, None, 0)]
    assert OTHER not in blamed(name, lines)


@pytest.mark.parametrize("padding", ["", "\\xff" * 100])
def test_one_false_line_does_not_vouch_for_another(padding):
    lines = MESSAGES["mysql"][0].format(text=f"'@'{OTHER}'\n{padding}", address=CLIENT).split("\n")
    assert blamed("mysql", lines * 8) == []


def test_only_the_line_just_before_another_address_is_in_doubt():
    lines = [failure("mysql", each) for each in (CLIENT, CLIENT, CLIENT, OTHER, OTHER)]
    assert blamed("mysql", lines) == [CLIENT, CLIENT, OTHER, OTHER]


HEADERS = ["\n", "\n260301 1:00:00 [a] ", "\n2026-03-01 10:00:05 4 [Warning] "]
PIECES = [*HEADERS, "Access denied for user '", f"'@'{OTHER}'", "'@''", "'", "\x01" * 9, "x" * 9]
PIECES += [f"{each}Access denied for user ''@'{OTHER}'" for each in HEADERS]
PIECES += [" (using password: YES)", "' is too long", "' to database '"]


@settings(max_examples=600)
@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=6).map("".join), min_size=1, max_size=3))
def test_no_text_of_a_database_client_blames_another(texts):
    for message, longest in [
        MESSAGES["mysql"],
        ("2026-03-01 10:00:05 4 [Warning] Access denied for user 'a'@'%' to database '{text}'", 64),
        ("2026-03-01 10:00:05 4 [Warning] Aborted connection 4 user: '{text}' host: 'a' (b)", 48),
        ("2026-03-01T10:00:05.1Z 4 [Note] [Server] Identifier name '{text}' is too long", 100),
    ]:
        log = "\n".join(message.format(text=text[:longest], address=CLIENT) for text in texts)
        assert OTHER not in blamed("mysql", log.replace("\x01", "#001").split("\n"))


def test_a_client_cannot_write_its_own_login():
    lines = logged("proftpd", "alice: Login successful.\nx")
    assert events("proftpd", lines[:1])[0].kind == "accepted"
    assert events("proftpd", lines) == []


@pytest.mark.parametrize("name", MESSAGES)
def test_one_guessers_lines_all_count_however_fast_they_come(name):
    assert blamed(name, [failure(name, CLIENT)] * 1000) == [CLIENT] * 1000


@pytest.mark.parametrize("name", MESSAGES)
def test_replay_believes_whole_lines(name):
    addresses = [CLIENT, OTHER] * 3
    assert blamed(name, [failure(name, each) for each in addresses], live=False) == addresses


def test_a_line_waits_for_the_rest_of_its_message_and_no_longer():
    held = LineBreakFilter(service_packs.load("mysql"), live=True)
    assert held.add(failure("mysql", OTHER), "alone", 10) == held.release(10) == []
    assert held.due == 10 + HOLD
    assert held.release(held.due) == ["alone"]
    held.add(failure("mysql", OTHER), "false", 20)
    held.add(failure("mysql", CLIENT), "read late", 21)
    assert held.release(22) == ["read late"]
    assert held.due is None


def test_a_flood_is_not_kept_and_cuts_no_message():
    lines = logged("nginx", f"x\n{failure('nginx', OTHER)}\n" * 10) * 200
    assert blamed("nginx", lines) == []
    held = LineBreakFilter(service_packs.load("nginx"), live=True)
    given = sum(len(held.add("x" * 99, at, 0)) for at in range(5000))
    assert (5000 - given) * 100 <= 4 * LONGEST_SPAN


def test_a_span_without_a_bound_lasts_until_the_log_is_quiet():
    farewell = f"Failed connection from {CLIENT}:4000 with error: ssh: disconnect, reason 11: x"
    held = LineBreakFilter(service_packs.load("gitea"), live=True)
    lines = [farewell, *[failure("gitea", OTHER)] * 2000]
    assert [kept for line in lines for kept in held.add(line, line, 0)] + held.release(1) == []
    held.add(failure("gitea", CLIENT), "later", 2)
    assert held.release(3) == ["later"]


def test_nothing_is_held_for_a_server_that_escapes_line_breaks():
    assert LineBreakFilter(service_packs.load("apache"), live=True).add("x", "item", 0) == ["item"]


@pytest.mark.parametrize("name", MESSAGES)
def test_the_replay_command_leaves_out_a_false_line(name, tmp_path):
    log, rules = tmp_path / "log", tmp_path / "rules"
    lines = [*logged(name, f"x\n{failure(name, OTHER)}\n"), failure(name, CLIENT), ""]
    log.write_text("\n".join(lines))
    rules.write_text("SECTION USERPOLICY\n0,1h = DEFAULT\n")
    words = [SSHDFILTER, "replay", "--config", rules, "--service", name, "--json", log]
    said = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    assert CLIENT in said and OTHER not in said
