"""`selftest`: a real ssh guesses at a private sshd, and is blocked."""

from __future__ import annotations

import argparse
import json
import os
import shutil
import signal
import sys

from sshdfilter.config import load
from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.selftest.hosts import PATH
from sshdfilter.selftest.trial import Trial
from sshdfilter.text import escape

_PACKAGES = {
    "ssh": "openssh-client",
    "ssh-keygen": "openssh-client",
    "ip": "iproute2",
    "mount": "mount",
    "nsenter": "util-linux",
    "unshare": "util-linux",
}
_LOG_LINES = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """It runs this host's sshd and firewall in namespaces of their own, and leaves
nothing behind. Of the rulebook it uses only sshdpath, and firewall=iptables or
firewall=nftables. The exit status is 1 if a step fails.

examples:
  sudo sshdfilter selftest
  sudo sshdfilter selftest --json"""


def _trial(options: Options) -> Trial:
    if sys.platform != "linux":
        raise Fault("selftest needs Linux's namespaces; here, try `sshdfilter replay` on a log")
    if os.geteuid():
        raise Fault("selftest needs root to make its private network; run it with sudo")
    sshd = options.sshdpath
    if "dropbear" in os.path.basename(sshd):
        raise Fault(f"selftest can drive only OpenSSH's sshd, and sshdpath is {sshd}")
    for program, package in {sshd: "openssh-server", **_PACKAGES}.items():
        if not shutil.which(program, path=PATH):
            raise Fault(f"selftest needs {program}, which is missing; install {package}")
    # Any other back end, and a rulebook's own commands, could reach out of the namespaces.
    chosen = options.firewall
    return Trial(sshd, chosen if chosen in ("nftables", "iptables") else "auto")


def run(arguments: argparse.Namespace) -> int:
    config = load(arguments.config, options_only=True)
    if config.broken:
        raise Fault("\n".join(str(problem) for problem in config.problems if problem.error))
    # The kernel takes the hosts down when we die. An exception in the middle of starting a child
    # would lose that child, and its host would wait for ever for us to reap it.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    steps = []
    with _trial(config.options) as trial:
        for name, step in trial.steps.items():
            try:
                ok, detail = True, escape(step())
            except Fault as fault:
                ok, detail = False, escape(str(fault))
            steps.append({"step": name, "ok": ok, "detail": detail})
            if not arguments.json:
                print(f"{'ok' if ok else 'FAILED':6} {name:8} {detail}", flush=True)
            if not ok:
                break
        log = [escape(line) for line in trial.log[-_LOG_LINES:]]
    if arguments.json:
        print(json.dumps({"ok": ok, "steps": steps, "log": log}))
    elif ok:
        print("Blocking works on this host.")
    elif log:
        print("\nThe private filter and sshd said:", *log, sep="\n  ")
    return 0 if ok else 1
