"""Standard input."""

from __future__ import annotations

import os
from collections.abc import Callable

from sshdfilter.sources.source import CHUNK, Channel, Stream


class StandardInput:
    """Stays blocking, since it is shared with whoever started us: one read for each wake-up."""

    def __init__(self, channel: Channel, ended: Callable[[], None]) -> None:
        self._channel = channel
        self._ended = ended
        self._stream = Stream(channel)
        channel.loop.watch(0, self._read)

    def _read(self) -> None:
        if self._channel.busy:
            return
        try:
            data = os.read(0, CHUNK)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._stream.feed(data)
        else:
            self._stream.finish()
            self.close()
            self._ended()

    def check(self) -> None:
        """Its only fault is its end, which is noticed at once."""

    def close(self) -> None:
        self._channel.loop.unwatch(0)
