"""Which settings keep a followed sshd's failed logins out of its log."""

import pytest

from sshdfilter import config
from sshdfilter.wrapper.followed import too_quiet

RULES = config.parse("SECTION IPPOLICY\n+192.0.2.0/24\n")


@pytest.mark.parametrize(
    ("text", "options", "quiet"),
    [
        ("", "", False),
        ("#LogLevel QUIET\nLogLevel VERBOSE\nLogLevel QUIET", "", False),
        ('  loglevel = "error" # less noise', "", True),
        ("Include {folder}/quiet.conf\nLogLevel INFO", "", True),
        ("LogLevel QUIET", "-oLogLevel=INFO", False),
        ("", "-Dq", True),
        ("Match Address 192.0.2.7,192.0.2.64/28\nLogLevel QUIET", "", False),
        ("Match Address 192.0.2.7,198.51.100.7\nLogLevel QUIET", "", True),
        ("Match Address *,!192.0.2.7\nLogLevel QUIET", "", True),
        ("Match Address 192.0.2.7\nInclude {folder}/quiet.conf", "", False),
        ("Match Address 192.0.2.7\nBanner none\nMatch all\nLogLevel FATAL", "", True),
    ],
)
def test_too_quiet(tmp_path, text, options, quiet):
    (tmp_path / "quiet.conf").write_text("LogLevel QUIET\n")
    (tmp_path / "config").write_text(f"{text.format(folder=tmp_path)}\n")
    title = f"sshd: /usr/sbin/sshd -f {tmp_path}/config {options} [listener] 0 of 10-100 startups"
    assert len([*too_quiet(RULES, title)]) == quiet
