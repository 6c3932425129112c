"""Log sources on a real loop, with what they deliver and log kept for the test."""

from contextlib import AbstractContextManager

from sshdfilter import config
from sshdfilter.sources.group import Sources
from sshdfilter.system.loop import Loop
from tests.lab import rulebook


def line(text, pid=100):
    return f"Dec 21 07:00:00 host sshd[{pid}]: {text}\n".encode()


def options(mail="", **settings):
    read = config.parse(f"SECTION OPTIONS\nmail='{mail}'\n{rulebook(**settings)}")
    assert not read.broken, read.problems[0]
    return read.options


class Notes(list):
    """A Logger."""

    debug = info = warning = error = list.append


class Rig(AbstractContextManager):
    def __init__(self, *names, pack=None, event_in=None, **settings):
        self.loop, self.log, self.records = Loop(), Notes(), []
        chosen = options(logsource=list(names), **settings)

        def deliver(record):
            self.records.append(record)
            return record.text == event_in

        self.sources = Sources(self.loop, self.log, chosen, deliver, lambda: None, pack)

    @property
    def texts(self):
        return [record.text for record in self.records]

    def until(self, condition):
        assert self.loop.run(condition, 30), (self.texts[-10:], self.log)

    def through(self, text):
        """Every text so far, once this one has come."""
        self.until(lambda: text in self.texts)
        return self.texts

    def turn(self):
        """Serves whatever is ready now."""
        self.loop.run(lambda: False, 0)

    def __exit__(self, *_):
        self.sources.close()
        self.loop.close()
