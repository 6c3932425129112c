"""Which passwords sshd has refused without testing them, as it does with empty ones.

sshd logs those like wrong ones. They differ in that no function that tests a password has spoken
before the refusal. That silence is believed only of a connection that has itself shown that a test
would be heard, since sshd may be running with other settings than we have read.
"""

from __future__ import annotations

# A connection uses PAM; or it does not, and this sshd looks at expiry dates in the shadow file.
_WILL_SHOW = ("mm_start_pam", "auth_shadow_acctexpired")
_EACH_TEST = ("sshpam_auth_passwd", "auth_krb5_password")
_FIRST_TEST = "auth_shadow_pwexpired"  # silent at a connection's later ones
_ANSWER = "mm_answer_authpassword"
FUNCTIONS = (*_WILL_SHOW, *_EACH_TEST, _FIRST_TEST, _ANSWER)

_IDLE, _SENT, _REFUSED = range(3)
_MOST = 2000


class Untested:
    def __init__(self) -> None:
        # By pid, oldest first. Every password of a connection that is not here counts.
        self._stages: dict[int, int] = {}

    def forget(self, pid: int) -> None:
        self._stages.pop(pid, None)

    def begin(self, pid: int, password: bool) -> None:
        """An attempt begins: a password, or else an answer to PAM, which is always tested."""
        if pid in self._stages:
            self._stages[pid] = _SENT if password else _IDLE

    def take(self, function: str, said: str, pid: int) -> None:
        """Takes a message of one of FUNCTIONS."""
        stages = self._stages
        if function == _ANSWER:
            if stages.get(pid) == _SENT and said.endswith("sending result 0"):
                stages[pid] = _REFUSED
        elif function in _WILL_SHOW:
            stages[pid] = _IDLE
            if len(stages) > _MOST:
                del stages[next(iter(stages))]
        elif function == _FIRST_TEST:
            self.forget(pid)
        elif pid in stages:
            stages[pid] = _IDLE

    def refused(self, pid: int) -> bool:
        """Whether the connection's latest attempt was refused without a test."""
        return self._stages.get(pid) == _REFUSED
