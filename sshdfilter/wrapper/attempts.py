"""The passwords that sshd is checking, each followed until it is known to be right or wrong.

sshd reports a wrong one only after PAM's delay, and not at all if it dies first or the client
abandons the exchange. So a password is also taken for wrong once PAM's delay has begun, the process
has ended, or the client has gone on to another request. Time alone never decides.
One that sshd refuses without a test is no guess, whatever sshd reports.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial

from sshdfilter.core.events import Record
from sshdfilter.system import connections, processes
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.wrapper.pam_delay import in_pam_delay
from sshdfilter.wrapper.untested import Untested
from sshdfilter.wrapper.verbose import Tagged

# patterns/openssh-wrapper.ini knows these.
_USER = "Request to log in as "
_CHECKING = "Checking a password"
_RIGHT = "Right password"
_WRONG = "Wrong password, seen before sshd reported it"
_UNTESTED = "Password refused without a test"

_REPORTS = ("Failed password ", "Failed keyboard-interactive", "Accepted ", "Partial ")
# For where a LogLevel that we do not know of hides those.
_LET_IN = (" authenticated by privileged process", ": partial")
_FIRST_LOOK, _LONGEST_PAUSE = 0.01, 0.25
# A process that is then no longer waiting for a login has had one, and sshd's word of it was lost.
_GIVE_UP = 600


def _has_ended(pid: int) -> bool:
    """Not by /proc alone, which may be missing."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return processes.read(pid, "stat").rpartition(")")[2].startswith(" Z")


class Attempts:
    def __init__(
        self, loop: Loop, on_record: Callable[[Record], object], catch_up: Callable[[], object]
    ) -> None:
        """`catch_up` passes on all that sshd has written so far."""
        self._loop = loop
        self._on_record = on_record
        self._catch_up = catch_up
        self.under_way: dict[int, Timer] = {}  # the next look, by the connection's pid
        self.untested = Untested()

    def heard(self, text: str, pid: int) -> bool:
        """Takes an ordinary message during an attempt. False if it must not be counted."""
        if text.startswith("Failed password ") and self.untested.refused(pid):
            self._end(pid, _UNTESTED)
            return False
        if text.startswith(_REPORTS):
            self.under_way.pop(pid).cancel()
        elif text.startswith("Failed none "):  # a connection's first password, if that is empty
            self._end(pid, _UNTESTED)
        return True

    def debugged(self, message: Tagged, pid: int) -> None:
        """Takes a debugging message. Those of other functions may end in the client's words."""
        function, said = message.function, message.said.removesuffix(" [preauth]")
        if function == "input_userauth_request":
            said = said.removeprefix("input_userauth_request: ")
            if said.startswith("userauth-request "):
                self._end(pid, _WRONG)
            elif said.startswith("attempt 0 "):
                self.untested.forget(pid)  # of an earlier connection with this pid
            elif said == "try method password":
                self._begin(pid, in_child=False)
            elif said.startswith("setting up authctxt for "):
                self._on_record(Record(_USER + said.removeprefix("setting up authctxt for "), pid))
        elif function == "sshpam_respond":
            # Several answers, such as a password and a code, are one attempt.
            if said.endswith(" 1 responses") and pid not in self.under_way:
                self._begin(pid, in_child=True)
        elif function == "sshpam_query":
            # With a module that talks, this is sshd's only word of the failure.
            if message.plain.startswith("debug3: ") and not said.endswith("entering"):
                self._end(pid, _WRONG)
        elif function == "import_environments" or (
            function == "monitor_child_preauth" and said.endswith(_LET_IN)
        ):
            self._end(pid, _RIGHT)

    def _begin(self, pid: int, in_child: bool) -> None:
        self.untested.begin(pid, password=not in_child)
        self._on_record(Record(_CHECKING, pid))
        look = partial(self._look, pid, in_child, time.monotonic())
        self.under_way[pid] = self._loop.later(_FIRST_LOOK, look)

    def _end(self, pid: int, outcome: str) -> None:
        if look := self.under_way.pop(pid, None):
            look.cancel()
            self._on_record(Record(_UNTESTED if self.untested.refused(pid) else outcome, pid))

    def _look(self, pid: int, in_child: bool, began: float) -> None:
        age = time.monotonic() - began
        pause = min(max(age / 4, _FIRST_LOOK), _LONGEST_PAUSE)
        look = self._loop.later(pause, partial(self._look, pid, in_child, began))
        self.under_way[pid] = look
        if age > _GIVE_UP and not _has_ended(pid) and connections.stage_of(pid) != "pending":
            self._end(pid, _RIGHT)
        elif _has_ended(pid) or any(
            map(in_pam_delay, connections.children(pid) if in_child else [pid])
        ):
            # What was seen may be of a later attempt, or follow a login that we have not read.
            self._catch_up()
            if self.under_way.get(pid) is look:
                self._end(pid, _WRONG)
