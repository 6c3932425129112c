"""Fixtures and rules for the whole suite. tests/lab/__init__.py describes the lab."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.lab import Lab

SAMPLES = os.environ.get("SSHDFILTER_SAMPLES")

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    wanted = {"samples": SAMPLES, "pythons": "pythons" in config.option.markexpr}
    kept, left_out = [], []
    for item in items:
        runs = all(wanted.get(mark.name, True) for mark in item.iter_markers())
        (kept if runs else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    # A group runs on one worker, so it must start first if the workers are to end together.
    items[:] = sorted(kept, key=lambda item: not item.get_closest_marker("xdist_group"))


def _forbid_skip(report):
    if report.skipped and os.environ.get("CI") == "true" and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"in CI a skip is a failure: {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = _forbid_skip((yield))
    lab = getattr(item, "funcargs", {}).get("lab")
    if report.failed and lab and call.when != "teardown":
        report.sections += [(title, text[-8000:]) for title, text in lab.outputs() if text]
    return report


@pytest.fixture(scope="session")
def samples():
    return Path(SAMPLES)


@pytest.fixture(scope="session")
def root():
    if os.geteuid():
        pytest.skip("needs root, to make namespaces and firewall rules: run `sudo tests/run`")


@pytest.fixture
def lab(root):
    with Lab() as lab:
        yield lab


@pytest.fixture
def server(lab):
    return lab.server()
