"""A host that the first release installed, and whose package pip has upgraded since."""

import shutil
import subprocess

import pytest

from tests.e2e.install.guest import CHECKOUT, PROGRAM, WHEELS, build_wheel
from tests.e2e.install.test_systemd import OTHER, guards, is_plain, reload
from tests.lab import FRIEND, GUESSER, GUESSER6, wait_for

pytestmark = pytest.mark.xdist_group("systemd")

FIRST_RELEASE = "0e44d87"
PIP = """PYTHONPATH=$(echo /wheels/pip-*.whl) /opt/sshdfilter/bin/python -m pip --isolated \\
    install -q --no-index --no-deps --force-reinstall /wheels/{}/*.whl"""


@pytest.fixture(scope="module")
def both_releases(layer, wheel, tmp_path_factory):
    """A layer with pip and the two wheels in /wheels."""
    source, folder = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("releases")
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=CHECKOUT)
    subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
    build_wheel(source, folder / "wheels/old")
    (folder / "wheels/new").mkdir()
    shutil.copy(wheel, folder / "wheels/new")
    shutil.copy(*WHEELS.glob("pip-*.whl"), folder / "wheels")
    return folder


def upgraded(boot, both_releases, *flags):
    """The old release runs, has blocked GUESSER, and its files have been replaced under it."""
    guest = boot(PIP.format("old"), both_releases)
    before = guest.files()
    guest.remotely(PROGRAM, "install", "--yes", *flags)
    guest.guess(GUESSER, times=4)
    wait_for(lambda: not guest.reachable(GUESSER), "the old release's block")
    installed = guest.files()
    guest.sh(PIP.format("new"))
    assert guest.files() == installed
    return guest, before


def blocks_as_before(guest):
    assert not guest.reachable(GUESSER)
    assert [row["address"] for row in guest.json("list", "--allowed")] == [FRIEND]
    assert guest.guess(GUESSER6, times=3) == 3 and guest.reachable(GUESSER6)
    guest.guess(GUESSER6)
    wait_for(lambda: not guest.reachable(GUESSER6), "the new release's block")


def test_the_old_launcher_and_drop_in_start_the_filter(boot, both_releases):
    guest, before = upgraded(boot, both_releases)
    session, old = guest.session(FRIEND), guest.json("status")["pid"]
    guest.remotely("systemctl", "restart", "ssh")
    assert guards(guest, session)["pid"] != old
    blocks_as_before(guest)
    reload(guest, "ssh")
    guards(guest, session)

    # Its rulebook is replaced only on request, and the blocks carry over.
    old_rules = guest.read("/etc/sshdfilterrc")
    assert guest.json("install", "--yes")["offers"] == ["--new-rulebook"]
    assert guest.read("/etc/sshdfilterrc") == old_rules
    guest.sshdfilter("install", "--yes", "--new-rulebook")
    assert guest.read("/etc/sshdfilterrc") == (CHECKOUT / "etc/sshdfilterrc").read_text()
    assert guest.read("/etc/sshdfilterrc.before-upgrade") == old_rules
    assert guards(guest, session)["blocks"] == 2
    assert not guest.json("install", "--yes", "--new-rulebook")["changed"]

    guest.remotely("sshdfilter", "uninstall", "--purge", "--yes")
    is_plain(guest, session)
    assert guest.files() == before and guest.sh("nft list ruleset") == ""


def test_the_old_standalone_unit_starts_the_filter(boot, both_releases):
    guest, _ = upgraded(boot, both_releases, "--standalone")
    old = guest.json("status")["pid"]
    guest.remotely("systemctl", "restart", "sshdfilter")
    assert guest.protecting()["pid"] != old and guest.login(OTHER)
    blocks_as_before(guest)
