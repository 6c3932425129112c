"""The parts of `install` that need no init system."""

import os
import plistlib
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sshdfilter import __version__
from sshdfilter.errors import Fault
from sshdfilter.install import change, endpoints, rulebook, survey, systemd
from sshdfilter.install.files import File, look, put, shipped, with_line, without_line
from sshdfilter.install.launchd import Launchd
from sshdfilter.install.service import LIBEXEC, Service
from sshdfilter.resources import resource


def test_files_go_back_exactly(tmp_path):
    plain, link, new = (str(tmp_path / name) for name in ("plain", "link", "a/b/new"))
    (tmp_path / "plain").write_bytes(b"\xff\r\nno end")
    os.chmod(plain, 0o640)
    os.symlink("plain", link)
    before = {path: look(path) for path in (plain, link, new)}
    mask = os.umask(0o077)
    try:
        put({plain: File("x", link=True), link: File("y", 0o755), new: File("z")})
    finally:
        os.umask(mask)
    assert [os.stat(path).st_mode & 0o777 for path in (link, new, tmp_path / "a")] == [
        0o755,
        0o644,
        0o755,
    ]
    put(before)
    assert (tmp_path / "link").read_bytes() == b"\xff\r\nno end" and os.readlink(link) == "plain"
    assert os.stat(plain).st_mode & 0o777 == 0o640 and not os.listdir(tmp_path / "a/b")
    with pytest.raises(Fault, match="not a regular file"):
        put({str(tmp_path / "a"): File("")})


@given(st.none() | st.text("a=\n ").map(File))
def test_our_line_comes_and_goes_and_later_edits_stay(original):
    added = with_line(original, "ours")
    assert added.text.splitlines()[-1] == "ours" and with_line(added, "ours") == added
    assert without_line(added, "ours", original) == original
    edited = without_line(File(added.text + "later\n"), "ours", original)
    assert edited.text.splitlines() == [*added.text.splitlines()[:-1], "later"]


@pytest.mark.parametrize(
    "text",
    [
        b"# \xe9\r\nsection options # mine\r\nservices=postfix\r\n",
        b"\xef\xbb\xbfservices=postfix",
        b"SECTION SERVICE postfix\n5,1h = DEFAULT",
    ],
)
def test_a_service_is_added_to_a_rulebook_and_nothing_else_changes(text, tmp_path):
    (tmp_path / "real").write_bytes(text)
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    config, files = rulebook.prepare(str(tmp_path / "link"), [], ["services=exim"], renew=False)
    put(files)
    assert config.services.keys() == {"exim", "postfix"} and not config.problems
    assert re.sub(rb"services=exim\r?\n", b"", (tmp_path / "real").read_bytes()) == text
    assert (tmp_path / "link").is_symlink() and look(str(tmp_path / "real")).mode == 0o600


@pytest.fixture
def old_rulebook(tmp_path):
    return Path(shutil.copy(resource("tests", "fixtures", "sshdfilterrc-1"), tmp_path / "rc"))


def test_a_new_rulebook_keeps_the_mode_and_what_install_had_added(old_rulebook):
    old = old_rulebook.read_text().replace("N OPTIONS\n", "N OPTIONS\nsshdpath='/bin/sshd'\n")
    old_rulebook.write_text(old)
    old_rulebook.chmod(0o600)
    config, files = rulebook.prepare(str(old_rulebook), [], [], renew=True)
    assert config.options.sshdpath == "/bin/sshd" and config.options.max_pending == 4
    assert files[f"{old_rulebook}.before-upgrade"] == File(old, 0o600)
    put(files)
    assert look(str(old_rulebook)).mode == 0o600 and not rulebook.is_outdated(str(old_rulebook))


def test_a_new_rulebook_overwrites_no_edit_and_no_copy(old_rulebook):
    old_rulebook.with_suffix(".before-upgrade").write_text("mine")
    with pytest.raises(Fault, match="in the way"):
        rulebook.prepare(str(old_rulebook), [], [], renew=True)
    old_rulebook.write_text(old_rulebook.read_text() + "# mine\n")
    with pytest.raises(Fault, match="has been edited"):
        rulebook.prepare(str(old_rulebook), [], [], renew=True)


def test_a_rulebook_in_utf16_is_not_edited(tmp_path):
    (tmp_path / "rc").write_text("SECTION OPTIONS\n", "utf-16")
    with pytest.raises(Fault, match="save it as UTF-8"):
        rulebook.prepare(str(tmp_path / "rc"), [], ["services=exim"], renew=False)


def test_the_debian_package_has_this_version():
    with open(resource("debian", "changelog")) as changelog:
        assert changelog.readline().startswith(f"sshdfilter ({__version__}) ")


def test_a_drop_in_overrides_its_unit():
    text = "ExecStart=/a\nExecStartPre=/b\nExecStart=\n#ExecStart=/c\n ExecStart = /d \\\n# x\n-e\n"
    assert [value.split() for value in systemd.settings(text, "ExecStart")] == [["/d", "-e"]]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("Type=notify-reload\nRestart=always", ["notify", "always"]),
        ("Type=forking", ["simple", "on-failure"]),
        ("", ["simple", "on-failure"]),
    ],
)
def test_the_drop_in_suits_plain_sshd_too(theirs, ours, monkeypatch):
    init = systemd.Systemd()
    monkeypatch.setattr(init, "_text", lambda _: f"{theirs}\nExecStart=-/usr/bin/sshd $OPTS\n")
    monkeypatch.setattr(init, "_socket", lambda: None)
    [file] = init.wrap(Service("sshd.service")).files.values()
    assert systemd.settings(file.text, "Type") + systemd.settings(file.text, "Restart") == ours
    assert systemd.settings(file.text, "ExecStart")[0].endswith(" /usr/bin/sshd $OPTS -D")
    assert not re.search(r"@[A-Z]+@", file.text)


@pytest.mark.parametrize("name", ["ssh.service.conf", "sshdfilter.service"])
def test_no_unit_confines_sessions(name):
    lines = shipped("init", name).text.partition("[Service]\n")[2].partition("\n[")[0].splitlines()
    keys = {line.partition("=")[0] for line in lines if line[:1].isalpha()}
    harmless = ("Exec", "Restart", "RuntimeDirectory", "EnvironmentFile", "Type", "NotifyAccess")
    others = {key for key in keys if not key.startswith(harmless)}
    assert others - {"PIDFile"} == {"KillMode", "SyslogIdentifier"}


def test_launchd_gets_a_job_that_runs_the_launcher():
    takeover = Launchd().wrap(Service("com.openssh.sshd"))
    [(path, file)] = takeover.files.items()
    assert plistlib.loads(file.text.encode())["ProgramArguments"] == [f"{LIBEXEC}/launch", "start"]
    assert takeover.start[-1] == ("launchctl", "bootstrap", "system", path)
    assert "never been run" in takeover.warnings[0] and "Never run" in file.text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("SSHD_OPTS='-p 2 -4'", "-p 2 -4"),
        ('OPTIONS="-u0"\nCRYPTO_POLICY=-oCiphers=x', "-u0 -oCiphers=x"),
        ("cfgfile=/c\ncommand_args=-6\necho noise", "-f /c -6"),
        ("SSHD_CONFDIR=/d", "-f /d/sshd_config"),
        ("SSHD_OPTS='unclosed", ""),
    ],
)
def test_the_launcher_reads_each_kind_of_options_file(text, options, tmp_path):
    (tmp_path / "file").write_text(text)
    command = ["sh", resource("init", "launch"), "options", tmp_path / "file"]
    assert subprocess.check_output(command, text=True).split() == options.split()


def test_listeners_as_sshd_and_systemd_write_them():
    listens = ["22", "0.0.0.0:22", "[::]:23", "192.0.2.1:24 rdomain x", "/run/a", "vsock::25"]
    assert (
        endpoints.show(endpoints.parse(listens)) == "127.0.0.1:22, 192.0.2.1:24, [::1]:22, [::1]:23"
    )


@pytest.mark.parametrize(
    ("said", "answers"),
    [
        (b"SSH-2.0-x\r\n\0\0\1\0\4\x14", True),
        (b"SSH-2.0-x\r\n", False),
        (b"220 mail\r\n\0\0\1\0\4\x14", False),
    ],
)
def test_only_an_offer_of_keys_is_an_answer(said, answers):
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        asked = pool.submit(endpoints.answers, server.getsockname())
        with server.accept()[0] as link:
            link.recv(100)
            link.sendall(said)
        assert asked.result() == answers


def test_it_needs_root(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(Fault, match="sudo"), change.install_lock():
        pass


def test_it_warns_of_code_that_others_can_change_and_of_selinux(tmp_path, monkeypatch):
    (tmp_path / "sshdfilter").touch()
    (tmp_path / "sshdfilter").chmod(0o777)
    monkeypatch.setattr(sys, "argv", [str(tmp_path / "sshdfilter")])
    monkeypatch.setattr(survey, "text_of", {"/sys/fs/selinux/enforce": "1"}.get)
    *_, code, selinux = survey.warnings(standalone=False)
    assert f"under {tmp_path}/sshdfilter," in code and "SELinux is enforcing" in selinux
    assert survey.warnings(standalone=True)[-1] == code


def test_logwatch_counts_another_services_blocks_too():
    log = """dovecot: guarding port 143, reading journal
dovecot: blocked 192.0.2.9 for 10m: 6 failures
blocked 192.0.2.9 for 1h: 1 failure as 'x: blocked 192.0.2.7 for 1d: y'
dovecot: unblocked 192.0.2.9: by command
pure-ftpd: could not block 192.0.2.8
"""
    script = resource("etc", "logwatch", "scripts", "services", "sshdfilter")
    said = subprocess.check_output(["perl", script], input=log, text=True)
    assert [line.strip() for line in said.splitlines() if line] == [
        "Starts: 0, blocks: 2, unblocks: 1",
        "Blocks that FAILED:",
        "pure-ftpd: could not block 192.0.2.8: 1 Time(s)",
        "Blocked:",
        "192.0.2.9: 1 Time(s)",
        "192.0.2.9 (dovecot): 1 Time(s)",
    ]
