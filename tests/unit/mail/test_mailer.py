"""Alerts through a real shell command: their words, the digest, and mail that fails."""

import re
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sshdfilter import config
from sshdfilter.alerts import mailer, outbox, routes
from sshdfilter.alerts.messages import Alert, Composer, bundle, defuse, digest_line
from sshdfilter.alerts.rate_limit import RateLimit
from sshdfilter.config import parse
from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, Event
from sshdfilter.core.ledger import Ledger
from sshdfilter.resources import resource
from sshdfilter.system.loop import Loop
from tests.lab import rulebook
from tests.unit.sources.rig import Notes, options

RULES = config.parse(rulebook("0,10m = DEFAULT"))
SHELL_SYNTAX = ["$(touch ran)", "`touch ran`", ";touch ran;", "'", '"', "\\", "\n", "|", ">ran"]
names = st.lists(
    st.sampled_from([*SHELL_SYNTAX, "\r\n~!id", "\nBcc: x", "-", "*"]) | st.text()
).map("".join)


def blocked(address="192.0.2.9", user="admin"):
    event = Event(INVALID, address, user, 4000, evidence=f"Invalid user {user} from {address}")
    return event, Ledger(RULES, live=True).judge(event, 0)


def message(user="admin", failed=None, config_path=None):
    return Composer("door", config_path).alert(Alert(*blocked(user=user), failed, 1e9))


class Office:
    def __init__(self, folder):
        self.loop, self.log, self.box = Loop(), Notes(), folder / "box"
        self.deliver = f'(echo "SUBJECT $ip $event"; cat) >> {self.box}'
        self.box.touch()

    def open(self, **settings):
        self.mailer = mailer.Mailer(self.loop, self.log, options(**settings))

    def alert(self, count=1):
        for number in range(count):
            self.mailer.alert(*blocked(f"10.0.{number // 256}.{number % 256}"))

    def until(self, condition):
        assert self.loop.run(condition, 30), self.log

    def subjects(self, count):
        def found():
            return re.findall("^SUBJECT (.*)", self.box.read_text(), re.MULTILINE)

        self.until(lambda: self.mailer.idle and len(found()) >= count)
        return found()


@pytest.fixture
def office(tmp_path, monkeypatch):
    monkeypatch.setattr(mailer, "_DELAY", 0)
    office = Office(tmp_path)
    yield office
    office.loop.close()


def test_an_alert_says_who_why_how_long_and_how_to_undo_it():
    subject, body = message(config_path="/etc/my rules")[:2]
    assert subject == "sshdfilter on door: blocked 192.0.2.9 for 10m (1 failure, user admin)"
    assert "Why:      unknown user 'admin'\nRule:     0,10m = DEFAULT (line 2)\n" in body
    assert "> Invalid user admin from 192.0.2.9\n" in body
    assert "sshdfilter unblock 192.0.2.9 --config '/etc/my rules'\n" in body


def test_a_known_address_is_told_of_by_its_account_and_a_network_by_its_members():
    rules = config.load(resource("etc", "sshdfilterrc"))

    def first_alert(events):
        ledger = Ledger(rules, live=True)
        judged = ((event, ledger.judge(event, 0)) for event in events)
        alert = Alert(*next(pair for pair in judged if pair[1].block), None, 0)
        return Composer("door", None).alert(alert)

    known = first_alert([accepted("alice"), *[Event(FAILED, "192.0.2.9", "bob")] * 30])
    for text in (known.body, known.chat.body):
        assert "wrong passwords for 'bob'; people log in from there" in text
    network = first_alert(Event(FAILED, f"192.0.2.{number}", "bob") for number in range(1, 99))
    assert re.search(r"192.0.2.0/24 for \w+ \(guesses from \d+ addresses\)", network.subject)


def test_a_block_that_failed_is_not_called_a_block():
    failed = message(failed="set is full")
    assert "could not block 192.0.2.9" in failed.subject and "set is full" in failed.body
    assert failed.event.startswith("block failed")


@given(names.filter(bool))
def test_client_text_is_printable_and_never_starts_a_line(name):
    hostile, plain = message(name), message()
    lines = hostile.body.split("\n")
    assert [each[:4] for each in lines] == [each[:4] for each in plain.body.split("\n")]
    for text in (*lines, hostile.subject, digest_line(Alert(*blocked(user=name), None, 0))):
        assert text.isascii() and text.isprintable() and len(text) < 998


MARKUP = ["@everyone", "@room", "<!channel>", "<@U1>", "#ops", "[a](b)", "https://a.example/x"]
MARKUP += ["a.example", "a\u3002example", "a@b.example", "/start", ":x:", "*a*", "_a_", "`", "&lt;"]


@given(st.lists(st.sampled_from(MARKUP) | st.text(), min_size=1).map("".join).filter(bool))
def test_client_text_brings_no_markup_into_a_chat(name):
    composer, alert = Composer("door", None), Alert(*blocked(user=name), None, 0)
    each = [
        composer.alert(alert),
        composer.digest([("", digest_line(alert))], 1),
        composer.password_known(accepted(name), "ssh", 0),
    ]
    for one in (*each, bundle(each)):
        text = re.sub(r"192\.0\.2\.9|\d\d:\d\d:\d\d", "", "\n".join(one.chat))
        assert text.isascii()
        assert not re.search(r"[][@<>#/*_`&~|\\]|[.:]\w", text)


def test_a_defused_name_can_still_be_read():
    assert defuse("backup-2 jane.roe@example.org") == "backup-2 jane(.)roe(at)example(.)org"


@settings(max_examples=25)
@given(names.filter(bool))
def test_client_text_runs_nothing_however_the_command_quotes_it(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("shell")
    forms = ["$user", '"$user"', "'${user}'", '$(sh -c "echo $user")', '"$event"']
    command = routes.by_command(
        parse("").options._replace(mail=f"printf '%s\\n' {' '.join(forms)}"), message(name)
    )
    said = subprocess.check_output(command.argv, cwd=folder, text=True)
    word = said.split("\n")[0]
    assert re.fullmatch(r"\w[\w.-]*", word, re.ASCII)
    assert said.splitlines() == [*[word] * 4, f"blocked for 10m, 1 failure, user {word}"]
    assert not list(folder.iterdir())


def test_past_the_limit_alerts_fold_into_one_digest(office):
    office.open(mail=office.deliver, mail_limit=2, mail_period="1s")
    office.alert(5000)
    assert office.subjects(3) == [
        "10.0.0.0 blocked for 10m, 1 failure, user admin",
        "10.0.0.1 blocked for 10m, 1 failure, user admin",
        "10.0.0.2 digest of 4998 blocks",
    ]
    assert "10.0.0.201 for 10m: unknown user 'admin'\n  and 4798 more\n" in office.box.read_text()


def accepted(user, method="password"):
    evidence = f"Accepted {method} for {user} from 192.0.2.9 port 4000 ssh2"
    return Event(ACCEPTED, "192.0.2.9", user, 4000, evidence=evidence)


def test_a_known_password_is_told_past_the_rate_limit_once_for_each_account(office):
    office.open(mail=office.deliver, mail_limit=1)
    office.alert(3)
    office.subjects(1)
    for _ in range(50):
        office.mailer.password_known(accepted("alice"))
    office.mailer.password_known(accepted("bob", "publickey"))
    office.mailer.password_known(accepted("alice"), service="dovecot")
    assert sorted(office.subjects(4)[1:]) == [
        "192.0.2.9 change the dovecot password of alice",
        "192.0.2.9 change the key of bob",
        "192.0.2.9 change the password of alice",
    ]
    assert "is now known to the guesser at 192.0.2.9. Change it." in office.box.read_text()
    for number in range(100):
        office.mailer.password_known(accepted(f"user{number}"))
    assert len(office.subjects(21)) == 21


def test_another_service_is_named_in_the_alert_and_in_its_commands():
    composer, alert = Composer("door", None), Alert(*blocked(), None, 1e9, "dovecot")
    subject, body = composer.alert(alert)[:2]
    assert "blocked 192.0.2.9 from dovecot for 10m" in subject
    for command in ("unblock", "allow"):
        assert f"sshdfilter {command} 192.0.2.9 --service dovecot\n" in body
    assert "192.0.2.9 from dovecot for 10m" in digest_line(alert)


def test_the_limit_slides():
    rate_limit = RateLimit()
    granted = [rate_limit.grant(2, 60, now) for now in (0, 30, 59, 60, 61, 90)]
    assert granted == [True, True, False, True, False, True]


def test_a_stop_sends_what_was_held_back(office):
    office.open(mail=office.deliver, mail_limit=1)
    office.alert(3)
    office.mailer.close()
    assert len(office.subjects(1)) == 1
    assert "a digest of 2 blocks" in office.box.read_text()


def test_failed_mail_is_retried_and_then_given_up(office, monkeypatch):
    monkeypatch.setattr(outbox, "RETRIES", (0, 0))
    office.open(mail=f"{office.deliver}; echo no route >&2; false")
    office.alert()
    assert len(office.subjects(3)) == 3
    assert office.mailer.fault == "could not send mail: no route"
    assert "giving up on: sshdfilter on" in office.log[-1]


def test_a_reload_that_cures_the_command_sends_what_waits(office):
    office.open(mail="false")
    office.alert(2)
    office.until(lambda: office.mailer.fault)
    office.mailer.configure(options(mail=office.deliver))
    assert len(office.subjects(2)) == 2
    assert office.mailer.fault is None


def test_a_command_that_hangs_is_ended(office):
    office.open(mail="sleep 600", command_timeout=1)
    office.alert()
    office.until(lambda: office.mailer.fault)
    assert "did not finish within 1s" in office.mailer.fault


def test_a_complaint_is_logged_though_the_mail_went(office):
    office.open(mail=f"{office.deliver}; echo quota is near >&2")
    office.alert()
    office.subjects(1)
    assert office.log == ["mail was sent, with a warning: quota is near"]
