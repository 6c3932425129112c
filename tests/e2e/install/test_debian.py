"""The Debian package: built by trixie's own tools, and then used under its systemd."""

import shutil

import pytest

from sshdfilter import __version__
from tests.e2e.install.guest import CHECKOUT, DEBIAN, ROOT, Guest, in_root, mount_root
from tests.e2e.install.test_systemd import TIMER, guards, is_plain, unit
from tests.lab import FRIEND, GUESSER, Lab, rulebook, wait_for

pytestmark = pytest.mark.xdist_group("packages")

SOURCES = ("debian", "docs", "etc", "init", "patterns", "sshdfilter", "README.md", "pyproject.toml")
APT = ("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-y", "--no-install-recommends")
BROUGHT = (
    "man/man8/sshdfilter.8.gz",
    "man/man5/sshdfilterrc.5.gz",
    "bash-completion/completions/sshdfilter",
    "zsh/vendor-completions/_sshdfilter",
    "logwatch/default.conf/services/sshdfilter.conf",
    "logwatch/scripts/services/sshdfilter",
)
# The next version differs in its launcher, as a real one may.
BUILD = f"""mount -t proc proc /proc; mount -t tmpfs tmpfs /tmp; cd /build/source
export PATH=/usr/sbin:/usr/bin
dpkg-buildpackage -b --no-sign >&2
cd ..
lintian --fail-on error *.changes > lintian.txt || echo failed >> lintian.txt
mv sshdfilter_{__version__}_all.deb first.deb
dpkg-deb -R first.deb next
sed -i '/^Version:/s/$/+1/' next/DEBIAN/control
echo '# next' >> next/usr/lib/python3/dist-packages/sshdfilter/data/init/launch
dpkg-deb -Znone -b next next.deb"""


@pytest.fixture(scope="module")
def built(fetched, tmp_path_factory):
    """A layer with the packages in /debs, and their dependencies in apt's cache."""
    folder = tmp_path_factory.mktemp("debian")
    shutil.copytree(DEBIAN / "needs", folder, dirs_exist_ok=True)
    (folder / "debs").mkdir()
    with Lab() as lab:
        host = lab.host("builder")
        mount_root(host, DEBIAN / "builder")
        host.run("mkdir", "-p", f"{ROOT}/build/source")
        host.run("cp", "-r", *(CHECKOUT / name for name in SOURCES), f"{ROOT}/build/source")
        in_root(host, BUILD)
        for name in ("first.deb", "next.deb", "lintian.txt"):
            host.run("cp", f"{ROOT}/build/{name}", folder / "debs")
    return folder


def test_lintian_finds_no_error(built):
    said = (built / "debs/lintian.txt").read_text()
    assert "E: " not in said and "failed" not in said


def test_from_apt_install_to_purge(lab, built):
    guest = Guest(lab, [built], program="/usr/bin/sshdfilter")
    session, sshd = guest.session(FRIEND), unit(guest, "MainPID")
    guest.remotely(*APT, "install", "/debs/first.deb")
    assert unit(guest, "MainPID") == sshd and guest.sh("nft list ruleset") == ""
    assert all(guest.path(f"/usr/share/{name}").stat().st_size for name in BROUGHT)
    assert guest.run("systemctl", "is-enabled", TIMER, check=False).stdout == "disabled\n"
    before = guest.files()

    guest.remotely("sshdfilter", "install", "--yes")
    assert guest.sh(f"systemctl is-active {TIMER}") == "active"
    assert not list(guest.path("/usr/local").glob("s*/**/sshdfilter*"))
    edited = rulebook("0,1h = DEFAULT")
    guest.write("/etc/sshdfilterrc", edited)
    guest.remotely("systemctl", "restart", "ssh")
    guest.guess(GUESSER)
    wait_for(lambda: not guest.reachable(GUESSER), "the block")
    assert GUESSER in guest.sshdfilter("report").stdout
    first = guards(guest, session)["pid"]

    # An upgrade decides nothing anew.
    guest.sshdfilter("delist", FRIEND)
    guest.sh(f"systemctl disable --now {TIMER}")
    guest.remotely(*APT, "install", "/debs/next.deb")
    assert guards(guest, session)["pid"] != first and not guest.reachable(GUESSER)
    assert guest.read("/usr/local/libexec/sshdfilter/launch").endswith("# next\n")
    assert guest.read("/etc/sshdfilterrc") == edited and guest.json("list", "--allowed") == []

    guest.sh("systemctl stop ssh; dpkg -i /debs/first.deb")
    assert not guest.read("/usr/local/libexec/sshdfilter/launch").endswith("# next\n")
    assert unit(guest, "ActiveState") == "inactive"
    assert guest.run("systemctl", "is-enabled", TIMER, check=False).stdout == "disabled\n"
    guest.sh("systemctl start ssh")

    # Plain sshd could not start, so the filter and its package must stay.
    guest.write("/etc/ssh/sshd_config.d/bad.conf", "Nonsense yes\n")
    assert "Bad configuration" in guest.run("dpkg", "-r", "sshdfilter", check=False).stderr
    guest.sh("rm /etc/ssh/sshd_config.d/bad.conf")
    guards(guest, session)

    guest.remotely(*APT, "remove", "sshdfilter")
    is_plain(guest, session)
    assert guest.sh("nft list ruleset") == "" and guest.read("/etc/sshdfilterrc") == edited
    guest.remotely(*APT, "purge", "sshdfilter")
    assert guest.files() == before and not guest.path("/var/lib/sshdfilter").exists()
    assert guest.sh("find /usr /etc -name '*sshdfilter*'") == ""


def test_it_leaves_pips_copy_alone_until_told_to_take_over(boot, built):
    guest = boot("", built)
    session = guest.session(FRIEND)
    guest.sshdfilter("install", "--yes")
    pid = guards(guest, session)["pid"]
    guest.run(*APT, "install", "/debs/first.deb")
    guest.sh("dpkg -P sshdfilter; test -s /etc/sshdfilterrc; dpkg -i /debs/first.deb")
    assert guards(guest, session)["pid"] == pid
    assert guest.sh(f"systemctl is-enabled {TIMER}") == "enabled"

    guest.sh("/usr/bin/sshdfilter install --yes")
    assert "/usr/bin/sshdfilter" in guest.read(f"/proc/{guards(guest, session)['pid']}/cmdline")
    assert guest.sh("find /usr/local/share /etc/systemd -name 'sshdfilter[.r-]*' -type f") == (
        "/etc/systemd/system/ssh.service.d/sshdfilter.conf"
    )
    guest.sh("rm -r /opt/sshdfilter; sshdfilter status; dpkg -P sshdfilter")
    is_plain(guest, session)
    assert guest.sh("find /usr /etc -name '*sshdfilter*'") == ""
