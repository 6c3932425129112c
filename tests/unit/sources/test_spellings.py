"""Other runtimes, supervisors, tags and languages, and logs that several hosts share."""

import json
import time

import pytest

from sshdfilter.replay.stamps import Stamps
from sshdfilter.sources.formats import LineParser
from sshdfilter.sources.hosts import own_names
from tests.unit.recognition.reading import CLIENT, FORGED, OTHER, of_log, syslog, tally
from tests.unit.sources.rig import Rig, line

WRONG = f"Failed password for root from {CLIENT} port 4000 ssh2"
# Those that could pass for a host and a tag.
MESSAGES = [
    WRONG,
    f"error: PAM: Authentication failure for root from {CLIENT}",
    f"banner exchange: Connection from {CLIENT} port 4000: invalid format",
]
UTC = 1772359205  # 2026-03-01 10:00:05
LOCAL = time.mktime((2026, 3, 1, 10, 0, 5, 0, 0, -1))
NANO = "2026-03-01T10:00:05.123456789Z"
TAI = f"@{2**62 + 10 + UTC:016x}00000001"


def as_json(**fields):
    return json.dumps(fields)


# A line with % for the message, its time, and whether a client can forge such lines.
LINES = [
    (f"{NANO} stdout F %\r", UTC, True),
    ("2026-03-01T11:00:05.123456789+01:00 stderr F %", UTC, True),
    ("2026-03-01T11:00:05.123456789+01:00 %", UTC, True),
    (f"{NANO} %", UTC, True),
    ("sftp-1  | %", None, True),
    (f"sftp_1  | {NANO} %", UTC, True),
    ("\x1b[36msftp_1  |\x1b[0m %", None, True),
    ("sftp.1.k3x9@node-2    | %", None, True),
    ("[sftp] | %", None, True),
    ("[sftp] %", None, True),
    ("sshd: %", None, True),
    (f"[pod/sftp-0/sshd] {NANO} %", UTC, True),
    ("10:00:05 sshd.1  | %", None, True),
    ("0|sshd  | 2026-03-01T10:00:05: %", LOCAL, True),
    ("sshd stderr | %", None, True),
    ("Mar  1 10:00:05 gate supervisord: sshd %", LOCAL, True),
    (f"{TAI} 2026-03-01 10:00:05.108781500  %", UTC, True),
    ("2026-03-01_10:00:05.12345 %", LOCAL, True),
    ("2026-03-01T10:00:05.12345 %", LOCAL, True),
    ("2026-03-01 10:00:05,123 %", LOCAL, True),
    ("[2026-03-01 10:00:05] %", LOCAL, True),
    ("Mar 01 10:00:05 %", LOCAL, True),
    (as_json(log="%\r\n", stream="stderr", time=NANO, attrs={}), UTC, True),
    (as_json(date=UTC + 0.5, log="%"), UTC, True),
    (as_json(timestamp=NANO, message="%"), UTC, True),
    ("Mar  1 10:00:05 gate sshd[812]: %#015", LOCAL, True),
    (as_json(log="Mar  1 10:00:05 gate auth.info sshd[7]: %\n", time=NANO), UTC, False),
    (as_json(timestamp=NANO, appname="sshd", procid=7, message=" %"), UTC, False),
    (as_json(timestamp=NANO, processImagePath="/usr/sbin/sshd", eventMessage="%"), UTC, False),
    (as_json(PROGRAM="sshd", PID="7", DATE="Mar  1 10:00:05", MESSAGE="%"), LOCAL, False),
    (f"{NANO} stderr F [7] Mar 01 10:00:05 %", UTC, False),
    (f"{NANO} Mar  1 10:00:05 gate sshd[7]: %", UTC, False),
    ("Mar  1 10:00:05 relay Mar  1 10:00:05 gate sshd[7]: %", LOCAL, False),
    (f"{NANO} gate sshd 7 - - %", UTC, False),
    ("104 <38>1 2026-03-01T10:00:05Z gate sshd 7 - - %", UTC, False),
    ("Mar  1 10:00:05 gate sshd[7] %", LOCAL, False),
    ("Mar  1 10:00:05 gate sshd[7]:%", LOCAL, False),
    ("Mar  1 10:00:05 gate sshd %", LOCAL, False),
    ("Mar  1 10:00:05 gate sshd 7 - - %", LOCAL, False),
    ("Mar  1 10:00:05 gate <auth.info> sshd[7]: %", LOCAL, False),
    ("Mar  1 10:00:05 gate [auth.info] sshd[7]: %", LOCAL, False),
    ("Mar  1 10:00:05 gate authpriv info sshd[7]: %", LOCAL, False),
    ("/var/log/auth.log.1:Mar  1 10:00:05 gate sshd[7]: %", LOCAL, False),
    ("01.03.2026 10:00:05 gate sshd[7]: %", LOCAL, False),
    ("01 Mar 2026 10:00:05 gate sshd[7]: %", LOCAL, False),
    ("2026-03-01 10:00:05.820 I  sshd-session[7:2230] %", LOCAL, False),
    ("2026-03-01 07:00:05.820827-0300  localhost sshd[7]: %", UTC, False),
    ("7 2026-03-01 10:00:05.123 %", LOCAL, False),
]


@pytest.mark.parametrize("message", MESSAGES, ids=lambda text: text[:6])
@pytest.mark.parametrize(("shape", "when", "forgeable"), LINES)
def test_lines(shape, when, forgeable, message):
    parser = LineParser(on_lookalike=lambda cause, pid: pytest.fail(cause))
    ((stamp, text, _, _),) = parser.split([shape.replace("%", message)])
    assert (text, Stamps(UTC + 86400).read(stamp), parser.raw) == (message, when, forgeable)


@pytest.mark.parametrize("shape", [shape for shape, _, _ in LINES])
@pytest.mark.parametrize(
    "inner", ["sftp-1  | ", f"{NANO} stderr F ", "Mar  1 10:00:05 a sshd[9]: "]
)
def test_a_prefix_in_a_clients_text_is_only_text(shape, inner):
    name = inner + WRONG.replace(CLIENT, FORGED)
    said = f"Failed password for invalid user {name} from {CLIENT} port 4000 ssh2"
    assert tally(of_log(shape.replace("%", said) + "\n")) == {"invalid": 1}


def test_a_line_that_the_runtime_split_is_put_together():
    forged = WRONG.replace(CLIENT, FORGED)
    pieces = [("P", "Invalid user "), ("P", forged), ("F", f" from {CLIENT} port 4000")]
    log = "".join(f"{NANO} stderr {flag} {text}\n" for flag, text in pieces)
    assert tally(of_log(log)) == {"invalid": 1}


@pytest.mark.parametrize(
    "tag",
    [
        *("sshd.krb5", "sshd-session.pam", "sshd-auth.pam", "sshd-pam", "sshd_pam", "sshd-krb5"),
        *("sshd-pam-session", "sshd-9.8p1", "in.sshd", "hpnsshd-session", "gsisshd"),
        *("openssh-server", "com.openssh.sshd", "SSHD", "Dropbear"),
    ],
)
def test_renamed_tags(tag):
    assert tally(of_log(syslog(WRONG, tag=tag))) == {"failed": 1}


LANGUAGES = {
    "ru": "янв фев мар апр мая июн июл авг сен окт ноя дек",
    "uk": "січ лют бер кві тра чер лип сер вер жов лис гру",
    "pl": "sty lut mar kwi maj cze lip sie wrz paź lis gru",
    "cs": "led úno bře dub kvě čen čec srp zář říj lis pro",
    "fr": "janv. févr. mars avril mai juin juil. août sept. oct. nov. déc.",
    "fi": "tammi helmi maalis huhti touko kesä heinä elo syys loka marras joulu",
    "hu": "jan febr márc ápr máj jún júl aug szept okt nov dec",
    "tr": "Oca Şub Mar Nis May Haz Tem Ağu Eyl Eki Kas Ara",
    "el": "Ιαν Φεβ Μαρ Απρ Μαΐ Ιουν Ιουλ Αυγ Σεπ Οκτ Νοε Δεκ",
    "ja": " ".join(f"{number}月" for number in range(1, 13)),
    "zh": "一月 二月 三月 四月 五月 六月 七月 八月 九月 十月 十一月 十二月",
    "ko": " ".join(f"{number}월" for number in range(1, 13)),
    "vi": " ".join(f"Thg_{number}" for number in range(1, 13)),
}


def times_of(stamps):
    reader = Stamps(time.mktime((2026, 12, 31, 0, 0, 0, 0, 0, -1)))
    lines = [syslog(WRONG, stamp=stamp)[:-1] for stamp in stamps]
    return [reader.read(parts[0]) for parts in LineParser().split(lines)], reader.unknown_month


@pytest.mark.parametrize("language", LANGUAGES)
def test_months(language):
    names = LANGUAGES[language].split()
    times, unknown = times_of(f"{name.replace('_', ' ')} 05 10:00:00" for name in names)
    assert [time.localtime(when)[:3] for when in times] == [(2026, n, 5) for n in range(1, 13)]
    assert not unknown


def test_an_unknown_language_keeps_its_hours_and_is_told_of():
    times, unknown = times_of(["ก.ค. 23 10:00:00", "ก.ค. 23 12:00:00", "ส.ค. 23 12:00:00"])
    assert times[1] - times[0] == 7200 and 28 <= (times[2] - times[1]) / 86400 <= 31
    assert unknown == "ส.ค."


@pytest.mark.parametrize(
    "shape",
    [
        "Mar  1 10:00:05 {} {}",
        "2026-03-01T10:00:05+00:00 {}.example.org {}",
        "Mar  1 10:00:05 <auth.info> {} {}",
    ],
)
def test_last_message_repeated_is_about_its_own_hosts(shape):
    said = [
        ("web1", f"sshd[7]: {WRONG}"),
        ("web2", f"sshd[7]: {WRONG.replace(CLIENT, OTHER)}"),
        ("web3", "CRON[1]: x"),
        ("web1", "last message repeated 2 times"),
        ("web3", "last message repeated 5 times"),
        ("web4", "last message repeated 7 times"),
        ("web2", "syslogd: last message repeated 3 times"),
        ("web1", "some program's line without a tag"),
        ("web2", "CRON[1]: x"),
        ("web1", "last message repeated 9 times"),
    ]
    events = of_log("".join(shape.format(*each) + "\n" for each in said))
    counts = [(event.address, event.attempts) for event in events]
    assert counts == [(CLIENT, 1), (OTHER, 1), (CLIENT, 2), (OTHER, 3)]


def test_this_hosts_pids_stay_as_they_are_in_a_central_log():
    hosts = ["elsewhere", own_names()[0], "elsewhere"]
    found = LineParser().split([f"Mar  1 10:00:05 {host} sshd[7]: {WRONG}" for host in hosts])
    assert found[1][2] == 7 != found[2][2]


@pytest.mark.parametrize(
    ("skipped", "cause"),
    [
        (syslog(WRONG, tag="sshd-public"), "the tag is 'sshd-public'"),
        (syslog(WRONG, stamp="2026-03-01T10:00:05Z", tag="sftp"), "the tag is 'sftp'"),
        (f"<gate;sshd;7> {WRONG}\n", "the format is not known"),
    ],
)
def test_lookalikes_are_a_fault_until_sshd_itself_is_heard(tmp_path, skipped, cause):
    path = tmp_path / "log"
    path.touch()
    with Rig(path, event_in="heard") as rig, path.open("ab", buffering=0) as log:
        log.write(skipped.encode() * 2 + line("no event"))
        rig.through("no event")
        (fault,) = rig.sources.faults()
        assert "skipped 2 lines" in fault and cause in fault and WRONG not in rig.texts
        log.write(line("heard"))
        rig.through("heard")
        assert (rig.sources.faults(), rig.sources.warnings()) == ([], [fault])


def test_what_another_program_quotes_is_no_lookalike():
    parser = LineParser(on_lookalike=lambda cause, pid: pytest.fail(cause))
    assert parser.parse(syslog(f"no such user: {WRONG}", tag="ftpd")[:-1]) is None
