import pytest

from tests.e2e.install.guest import (
    CHECKOUT,
    DEBIAN,
    ROOT,
    TRIXIE,
    WHEELS,
    Guest,
    build_wheel,
    in_root,
    mount_root,
)
from tests.lab import Lab

_INSTALL = """python3 -m venv --without-pip /opt/sshdfilter
cd /wheels
export PYTHONPATH=$(echo pip-*.whl)
/opt/sshdfilter/bin/python -m pip --isolated install -q --no-index --no-compile -f . sshdfilter
/opt/sshdfilter/bin/python -m compileall -q /opt/sshdfilter/lib/*/site-packages/sshdfilter
rm -r /wheels"""


@pytest.fixture(scope="session")
def fetched(root):
    for folder in (TRIXIE.parent, DEBIAN, WHEELS):
        assert (folder / "recipe").exists(), "run tests/fetch"


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return build_wheel(CHECKOUT, tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="session")
def layer(fetched, wheel, tmp_path_factory):
    """/opt/sshdfilter, as trixie's own Python installs it from the wheel."""
    folder = tmp_path_factory.mktemp("layer")
    with Lab() as lab:
        host = lab.host("builder")
        mount_root(host)
        host.run("cp", "-r", WHEELS, f"{ROOT}/wheels")
        host.run("cp", wheel, f"{ROOT}/wheels")
        in_root(host, _INSTALL)
        host.run("cp", "-a", f"{ROOT}/opt", folder)
    return folder


@pytest.fixture
def boot(lab, layer):
    """`boot(script)` runs the script in a fresh root, with any further layers, and boots that."""
    return lambda prepare="", *more: Guest(lab, [*more, layer], prepare)
