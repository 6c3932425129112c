"""The HTML report in a real browser, which has no network."""

import json
import subprocess

import pytest

from sshdfilter.report.page import write_page
from sshdfilter.report.summary import Summary
from sshdfilter.state.history import Entry
from sshdfilter.text import escape

NAMES = [
    "</td></table><script>document.title='taken'</script>",
    "<img src=//192.0.2.77/x onerror=alert(1)>",
    "{{ 7 * 7 }} &amp; \u202etoor\x1b",
    "W" * 100,
]
# Chromium takes its orders on descriptor 3 and answers on 4.
CHROMIUM = """exec unshare --net --pid --fork --kill-child --mount-proc chromium --headless \
    --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --remote-debugging-pipe \
    --user-data-dir="$HOME/profile" about:blank 3<&0 4>&1 >&2"""


class Browser:
    """Just enough of the DevTools protocol."""

    def __init__(self, process):
        self.process, self.events, self.session = process, [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log"):
            self.call(f"{domain}.enable")

    def receive(self):
        data = bytearray()
        while (byte := self.process.stdout.read(1)) != b"\0":
            assert byte, "Chromium has gone"
            data += byte
        self.events.append(json.loads(data))
        return self.events[-1]

    def call(self, method, **params):
        order = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(order).encode() + b"\0")
        self.process.stdin.flush()
        return next(each for each in iter(self.receive, None) if "id" in each)["result"]

    def value(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"][
            "value"
        ]

    def each(self, selector, what):
        return self.value(f"[...document.querySelectorAll('{selector}')].map(e => {what})")

    def seen(self, method):
        return [each["params"] for each in self.events if each.get("method") == method]

    def open(self, url):
        loader = self.call("Page.navigate", url=url)["loaderId"]
        self.call("Page.setLifecycleEventsEnabled", enabled=True)
        while not any(
            (each["name"], each["loaderId"]) == ("load", loader)
            for each in self.seen("Page.lifecycleEvent")
        ):
            self.receive()


@pytest.fixture
def browser(root, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    env = {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}
    with subprocess.Popen(["sh", "-c", CHROMIUM], env=env, **pipes) as process:
        try:
            yield Browser(process)
        finally:
            process.kill()


def test_the_page_stands_alone_draws_its_plots_and_keeps_text_as_text(browser, tmp_path):
    summary, page = Summary(), tmp_path / "report.html"
    for n, name in enumerate(NAMES, 1):
        address = f"2001:db8:aaaa:bbbb:cccc:dddd:eeee:fff{n}"
        for guess in range(3**n):
            summary.add(Entry(1790856000 + guess * 5 * n, "invalid", address, name))
        summary.add(Entry(1790856000, "block", address, seconds=600, rule="3,10m = '<b>'"))
    block = {"address": address, "since": None, "seconds_left": 600, "reason": NAMES[1]}
    facts = {
        **summary.facts(),
        "advice": [{"finding": NAMES[0], "action": NAMES[3]}],
        "blocked": {"total": 1, "latest": [block]},
    }
    write_page(summary, str(page), "<i>auth.log</i>", facts)
    browser.open(page.as_uri())

    requests = [each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")]
    assert requests == [page.as_uri()] and browser.seen("Log.entryAdded") == []
    assert browser.each("script, img, b, i", "e.tagName") == []
    assert browser.value("document.title") == "<i>auth.log</i>"
    assert {*map(escape, NAMES), "3,10m = '<b>'"} <= set(browser.each("td", "e.innerText"))
    assert browser.each(".advice strong", "e.innerText") == NAMES[:1]
    assert browser.each(".blocked td", "e.innerText") == [address, "-", "10m", NAMES[1]]
    assert browser.each("dd", "e.innerText") == ["120", "0", "0", "4", "4", "4"]

    # Longer attacks with more guesses lie to the right and higher up.
    dots = browser.each("circle.dot", "e.getBoundingClientRect().toJSON()")
    assert len(dots) == 4 and all(dot["width"] > 4 for dot in dots)
    assert sorted(dots, key=lambda dot: dot["x"]) == sorted(dots, key=lambda dot: -dot["y"])
    assert f"81 in 26m40s from {address}" in browser.each(".dots title", "e.textContent")
    assert max(browser.each(".blocks .bar rect", "e.getBoundingClientRect().height")) > 50

    for width in (1280, 390):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.call("Emulation.setDeviceMetricsOverride", **size)
        assert browser.value("document.documentElement.scrollWidth") <= width
