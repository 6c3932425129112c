"""What the recogniser does over time, which a pack's samples cannot show."""

import pytest

from sshdfilter.config.service_packs import load
from sshdfilter.core import service_recogniser, witnesses
from sshdfilter.core.service_recogniser import ServiceRecogniser
from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources.service_lines import ServiceLineParser

CLIENT, FORGED = "192.0.2.9", "192.0.2.77"
EXIM = f"plain authenticator failed for (c) [{CLIENT}]: 535 Incorrect authentication data"
COURIER = f"LOGIN FAILED, user=alice, ip=[{CLIENT}], port=[4000]"


def pam(address=CLIENT):
    said = "authentication failure; logname= uid=0 euid=0 tty=dovecot"
    return f"pam_unix(dovecot:auth): {said} ruser=alice rhost={address}  user=alice"


def database(session):
    return f"auth: passwd-file(alice,{CLIENT},<{session}>): unknown user"


def summary(attempts, session="a"):
    fields = f"user=<alice>, method=PLAIN, rip={CLIENT}, session=<{session}>"
    return f"imap-login: Disconnected (auth failed, {attempts} attempts in 9 secs): {fields}"


def login():
    return f"imap-login: Login: user=<alice>, method=PLAIN, rip={CLIENT}"


def failures(pack, *story, pid=7):
    """The failures that each message gives. A number in the story sets the clock."""
    recogniser, now, counted = ServiceRecogniser(load(pack)), 0, []
    for step in story:
        if isinstance(step, str):
            events = recogniser.feed(step, pid, now)
            counted.append(sum(each.attempts for each in events if each.kind != "accepted"))
        else:
            now = step
    return counted


def from_log(pack, *lines):
    recogniser, parser = ServiceRecogniser(load(pack)), ServiceLineParser(load(pack))
    return [
        (event.address, event.attempts)
        for record in filter(None, map(parser.parse, lines))
        for event in recogniser.feed(record.text, record.pid, 0, record.repeat)
    ]


def test_an_attempt_counts_when_it_is_first_reported():
    story = [pam(), database("a"), 4, pam(), database("a"), 170, summary(3)]
    assert failures("dovecot", *story) == [1, 0, 1, 0, 1]


def test_reports_of_different_sessions_or_far_apart_do_not_pair():
    assert failures("dovecot", database("a"), summary(1, "b")) == [1, 1]
    assert failures("dovecot", pam(), witnesses.PAIRING_TIME + 1, summary(1)) == [1, 1]


def test_a_mail_client_that_the_second_database_accepts_is_charged_once():
    opened = [database(session) for session in "abcde"]
    assert sum(failures("dovecot", *opened, *[login()] * 5)) == 1


def test_parallel_guesses_all_count_in_the_end():
    opened = [database(session) for session in "abcde"]
    ended = [summary(1, session) for session in "abcde"]
    assert sum(failures("dovecot", *opened, 2, *ended)) == 5


def test_a_suspicion_that_a_login_cleared_hides_no_later_failure():
    assert failures("dovecot", pam(), login(), 5, summary(1)) == [1, 0, 1]


def test_exims_copy_for_the_reject_log_counts_only_through_syslog_as_a_copy():
    assert failures("exim", *[EXIM] * 4) == [1, 0, 1, 0]
    assert failures("exim", EXIM, 5, EXIM) == [1, 1]
    assert from_log("exim", *[f"2026-03-01 10:00:05 [7] {EXIM}"] * 2) == [(CLIENT, 1)] * 2
    header = "Mar  1 10:00:05 host exim[7]: "
    folded = f"{header}message repeated 5 times: [ {EXIM}]"
    assert from_log("exim", header + EXIM, folded) == [(CLIENT, 1), (CLIENT, 2)]


def test_the_pieces_of_a_split_message_count_for_nothing():
    forged = f"LOGIN FAILED, user=x, ip=[{FORGED}], port=[1]"
    header = "Mar  1 10:00:05 host imapd: "
    assert from_log("courier", header + forged.ljust(505), header + forged) == []
    assert failures("courier", forged.ljust(505), 3600, forged, COURIER) == [0, 0, 1]
    between = f"Mar  1 10:00:05 host pop3d: {COURIER}"
    first = header + forged.replace("x", "\N{GRINNING FACE}" * 115)
    assert from_log("courier", first, between, header + forged) == [(CLIENT, 1)]


@pytest.mark.parametrize(
    ("header", "length"),
    [
        ("Mar  1 10:00:05 host sm-mta[7]: ", 1024 - 36),
        ("Mar  1 10:00:05 host sm-mta[7]: ", 8192),
        ("Mar  1 10:00:05 host mail.warn sm-mta[7]: ", 256 - 32),  # busybox
    ],
)
def test_an_address_at_the_end_of_a_cut_line_is_not_blamed(header, length):
    start = "6BLG3kbA000059: AUTH failure (PLAIN): authentication failure (-13) x, user="
    end = f", relay=[{FORGED}]"
    assert from_log("sendmail", f"{header}{start}a{end}") == [(FORGED, 1)]
    assert from_log("sendmail", header + start.ljust(length - len(end), "a") + end) == []


def test_a_long_name_does_not_hide_an_address_that_comes_first():
    text = f"warning: unknown[{CLIENT}]: SASL PLAIN authentication failed: x, sasl_username="
    (event,) = ServiceRecogniser(load("postfix")).feed(text + "a" * 9000, 7, 0)
    assert (event.address, event.user) == (CLIENT, "a" * 256)


def test_a_host_name_blames_nobody():
    assert failures("dovecot", pam("client.example")) == [0]


def test_a_count_is_capped():
    assert failures("dovecot", summary(10**9)) == [service_recogniser.MOST_ATTEMPTS]


def test_the_oldest_sessions_are_forgotten_when_the_table_is_full(monkeypatch):
    monkeypatch.setattr(service_recogniser, "MOST_SESSIONS", 2)
    opened = [f"{n:016x} smtp connected address={CLIENT} host=x" for n in range(3)]
    failed = [f"{n:016x} smtp authentication user=a result=permfail" for n in range(3)]
    assert failures("opensmtpd", *opened, *failed)[3:] == [0, 1, 1]


def test_the_oldest_reports_are_forgotten_when_the_table_is_full(monkeypatch):
    monkeypatch.setattr(witnesses, "MOST_ADDRESSES", 1)
    assert failures("dovecot", pam(), pam("192.0.2.10"), summary(1)) == [1, 1, 1]


def test_a_reload_keeps_what_was_reported():
    before, after = ServiceRecogniser(load("dovecot")), ServiceRecogniser(load("dovecot"))
    assert before.feed(pam(), 7, 0)
    after.adopt(before)
    assert not after.feed(summary(1), 7, 1)


@pytest.mark.parametrize("start", ["", "2026-03-01T09:00:05.123456789Z ", "exim-1  | "])
def test_the_servers_own_stamp_is_read_also_in_a_containers_log(start):
    line = f"{start}2026-03-01 10:00:05.128 +0100 [36] {EXIM}"
    assert Stamps(2e9).read(ServiceLineParser(load("exim")).split([line])[0][0]) == 1772355605
    assert from_log("exim", line) == [(CLIENT, 1)]


@pytest.mark.parametrize("name", [CLIENT, FORGED, "client.example"])
@pytest.mark.parametrize(
    "text", ["[WARNING] Authentication failed for user [bob]", "[INFO] bob is now logged in"]
)
def test_what_may_be_a_reverse_name_gives_way_to_the_writers_client(name, text):
    connected = {7: CLIENT}
    recogniser = ServiceRecogniser(load("pure-ftpd"), lambda pid, host: connected.get(pid))

    def addresses(pid):
        return [event.address for event in recogniser.feed(f"(?@{name}) {text}", pid, 0)]

    assert (addresses(7), addresses(8)) == ([CLIENT], [])
    recogniser.feed(f"(?@{name}) [INFO] New connection from {name}", 7, 0)
    connected.clear()
    assert addresses(7) == [CLIENT]


def test_a_witness_that_names_nobody_is_no_fault_where_the_server_reports_too():
    recogniser = ServiceRecogniser(load("vsftpd"))
    assert not recogniser.feed(pam("a.example").replace("dovecot", "vsftpd"), 7, 0)
    assert recogniser.faults(0)
    assert recogniser.feed(f'[alice] FAIL LOGIN: Client "{CLIENT}"', 8, 1)
    assert not recogniser.faults(1)


@pytest.mark.parametrize(
    ("pack", "counted", "hidden", "cure"),
    [
        ("pure-ftpd", "(?@{}) [WARNING] Authentication failed for user [a]", "a.example", "-H"),
        ("vsftpd", pam("{}").replace("dovecot", "vsftpd"), "a.example", "dual_log_enable"),
        ("mysql", "[Warning] Access denied for user 'a'@'{}'", "a.example", "skip_name_resolve"),
        ("exim", EXIM.replace("(c)", "({})"), "a" * 9000, "acl_smtp_helo"),
    ],
    ids=["pure-ftpd", "vsftpd", "mysql", "exim"],
)
def test_a_guess_that_names_nobody_is_a_fault_for_a_while(pack, counted, hidden, cure):
    recogniser = ServiceRecogniser(load(pack))
    assert recogniser.feed(counted.format(CLIENT), 7, 0) and not recogniser.faults(0)
    assert not recogniser.feed(counted.format(hidden), 7, 10)
    assert cure in recogniser.faults(10)[0]
    assert not recogniser.faults(10 + service_recogniser.ADVICE_TIME)


def test_a_split_message_shows_its_advice():
    recogniser = ServiceRecogniser(load("courier"))
    recogniser.feed("LOGIN FAILED, user=".ljust(505, "a"), 7, 0)
    (fault,) = recogniser.faults(1)
    assert "authpam" in fault
