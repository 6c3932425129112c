"""The package as users get it, in a fresh environment outside the checkout."""

import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.e2e.install.guest import CHECKOUT, WHEELS

pytestmark = pytest.mark.xdist_group("packages")

SHIPPED = ("docs/man", "etc", "init", "patterns")


def run(*words, cwd):
    done = subprocess.run(list(map(str, words)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-8000:]
    return done.stdout


def test_the_wheel_holds_every_shipped_file(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    files = [
        path for folder in SHIPPED for path in (CHECKOUT / folder).rglob("*") if path.is_file()
    ]
    wanted = {f"sshdfilter/data/{path.relative_to(CHECKOUT)}" for path in files}
    assert "sshdfilter/data/init/launch" in wanted and wanted <= names
    assert not [name for name in names if name.startswith("tests") or name.endswith(".pyc")]


def git_url(folder):
    """A repository of the files as they are now, committed or not."""
    for name in (*SHIPPED, "sshdfilter"):
        shutil.copytree(CHECKOUT / name, folder / name)
    for name in (".gitignore", "README.md", "pyproject.toml"):
        shutil.copy(CHECKOUT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run(*git, *words, cwd=folder)
    return f"git+file://{folder}"


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_check_and_selftest_pass(origin, fetched, wheel, tmp_path):
    package = wheel if origin == "wheel" else git_url(tmp_path / "repository")
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    python, program = tmp_path / "venv/bin/python", tmp_path / "venv/bin/sshdfilter"
    [pip] = WHEELS.glob("pip-*.whl")
    offline = ["--no-index", "--find-links", WHEELS, "--no-compile"]
    run(python, pip / "pip", "install", *offline, package, cwd=tmp_path)
    shutil.rmtree(tmp_path / "repository", ignore_errors=True)

    [rulebook] = tmp_path.glob("venv/lib/*/site-packages/sshdfilter/data/etc/sshdfilterrc")
    assert run(program, "check", "--config", rulebook, cwd="/") == f"{rulebook}: fine\n"
    assert "blocked" in run(program, "selftest", cwd="/")


@pytest.mark.pythons
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("which", ["oldest", "newest"])
def test_the_unit_tests_pass_on_another_python(which):
    python = CHECKOUT / f".cache/pythons/{which}/bin/python"
    assert python.exists(), "run `tests/fetch pythons`, with Python 3.9 in pyenv or /usr/bin"
    assert which == "newest" or run(python, "-V", cwd="/").startswith("Python 3.9.")
    print(run(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/unit", cwd=CHECKOUT))
