"""An SSH server, and the ways in which clients come to it."""

import json
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

from sshdfilter.selftest.probe import reachable
from sshdfilter.selftest.processes import PATIENCE, wait_for
from sshdfilter.selftest.server import PASSWORD, furnish, home_of
from tests.lab.basics import Ssh
from tests.lab.machines import Machine

SSHDFILTER = os.path.join(os.path.dirname(sys.executable), "sshdfilter")
# PASSWORD under yescrypt at Debian's default cost.
DEBIAN_HASH = "$y$j9T$sshdfilter.lab..$3vTt0WbZGRWIq4vNrYuQB/3ueNQPPcU.aCM8gSw.EzB"

# sshd takes the first value of a setting, so a test's own go before these. The default key
# exchange costs far more processor time than this one.
_SETTINGS = """KexAlgorithms curve25519-sha256,curve25519-sha256@libssh.org
KbdInteractiveAuthentication no
"""
_PAM = """auth required pam_unix.so nodelay
account required pam_unix.so
session required pam_unix.so
"""


def rulebook(*policy, ip=(), mail=(), **options):
    """The text of a rulebook: USERPOLICY lines, IPPOLICY and MAILPOLICY lines, and options.
    A list as an option's value repeats the option."""
    settings = [
        f"{name}='{value}'"
        for name, values in options.items()
        for value in (values if isinstance(values, list) else [values])
    ]
    sections = {"OPTIONS": settings, "USERPOLICY": policy, "IPPOLICY": ip, "MAILPOLICY": mail}
    return "".join(
        "\n".join([f"SECTION {name}", *lines, ""]) for name, lines in sections.items() if lines
    )


class Server(Machine):
    def __init__(self, name, client):
        super().__init__(name)
        self.client = client
        self.port = 22

    def furnish(self, settings, pam, hashed):
        general, match, conditional = f"\n{settings}".partition("\nMatch ")
        if "MaxStartups" not in general:  # of this one, some versions take the last
            general += "\nMaxStartups 200"
        lines = f"{general}\nUsePAM {'yes' if pam else 'no'}\n{_SETTINGS}{match}{conditional}\n"
        furnish(self, ["alice", "bob", "john.doe"], lines, hashed)
        self.write("/etc/pam.d/sshd", _PAM)
        self.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
        self.write("/etc/hosts", f"127.0.0.1 localhost {self.name}\n::1 localhost\n")

    def start_filter(self, rules=None, *arguments, ready=True, **options):
        if rules is not None:
            self.write("/etc/sshdfilterrc", rules)
        daemon = self.start(SSHDFILTER, "-D", "-e", *arguments, **options)
        if ready:
            daemon.expect(r"sshdfilt\[\d+\]: ready:")
        return daemon

    def start_sshd(self, *arguments, syslog=False):
        sshd = self.start("/usr/sbin/sshd", "-D", *([] if syslog else ["-e"]), *arguments)
        wait_for(lambda: f"pid={sshd.pid}," in self.run("ss", "-Hltnp").stdout, "sshd to listen")
        return sshd

    def sshdfilter(self, *words, **options):
        return self.run(SSHDFILTER, *words, **options)

    def json(self, *words, check=False, **options):
        """The answer whatever the exit status, since `status` exits 1 to report a fault."""
        done = self.sshdfilter(*words, "--json", check=check, **options)
        assert done.stdout, f"status {done.returncode}: {done.stderr}"
        return json.loads(done.stdout)

    def connections(self, source):
        states = ["state", "established", "state", "close-wait"]
        return len(self.run("ss", "-Htn", *states, "dst", f"[{source}]").stdout.splitlines())

    def _route(self, source, port):
        self.client.add_address(source)
        return self.client, source, self.ip6 if ":" in source else self.ip4, port or self.port

    def reachable(self, source, port=None):
        return reachable(*self._route(source, port))

    def connect(self, source, port=None):
        _, _, target, port = self._route(source, port)
        with self.client.network():
            link = socket.create_connection((target, port), PATIENCE, (source, 0))
        return self.cleanup.enter_context(link)

    def raw(self, source, port=None):
        from tests.lab.raw import RawClient  # paramiko is slow to import

        client = RawClient(self.connect(source, port))
        self.cleanup.callback(client.close)
        return client

    def ssh(self, source, user="alice", options=(), *, port=None, keys=(), agent=None):
        options = [*options, *(f"IdentityFile={key}" for key in keys)]
        if keys or agent:
            options += ["PreferredAuthentications=publickey,password", "IdentityFile=/run/no-key"]
        if agent:
            options.append(f"IdentityAgent={agent}")
        return Ssh(*self._route(source, port), user, options)

    def guess(self, source, user="alice", times=1, *, per_connection=3, port=None):
        """Reconnects as a guesser does, until `times` passwords are sent or it is shut out."""
        verdicts = 0
        while verdicts < times and self.reachable(source, port):
            tries = min(per_connection, times - verdicts)
            ssh = self.ssh(source, user, [f"NumberOfPasswordPrompts={tries}"], port=port)
            answered = ssh.guess(tries)
            ssh.close()
            verdicts += answered
            if answered < tries:
                break
        return verdicts

    def guess_in_parallel(self, source, user="alice", connections=16, times=3, *, port=None):
        """The worst case: every connection is at its prompt before the first one guesses."""
        prompts = [f"NumberOfPasswordPrompts={times + 1}"]  # so that none hangs up by itself
        clients = [self.ssh(source, user, prompts, port=port) for _ in range(connections)]
        for client in clients:
            client.prompted()
        with ThreadPoolExecutor(connections) as pool:
            return sum(pool.map(lambda client: client.guess(times), clients))

    def _logged_in(self, source, user="alice", password=PASSWORD, **options):
        ssh = self.ssh(source, user, **options)
        if ssh.login(None if options.get("keys") or options.get("agent") else password):
            return ssh
        ssh.close()
        return None

    def session(self, source, *arguments, **options):
        ssh = self._logged_in(source, *arguments, **options)
        assert ssh, f"no login from {source}"
        return ssh

    def login(self, source, *arguments, **options):
        ssh = self._logged_in(source, *arguments, **options)
        if ssh:
            ssh.logout()
        return bool(ssh)

    def new_key(self, authorised_for=None):
        """The path of a new private key on the client."""
        key = f"/run/key{len(list(self.client.path('/run').glob('key*.pub')))}"
        self.client.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        if authorised_for:
            listed = f"{home_of(authorised_for)}/.ssh/authorized_keys"
            self.write(listed, self.read(listed) + self.client.path(f"{key}.pub").read_text())
        return key

    def agent(self, keys):
        """The socket of an agent on the client, which offers `keys` in this order."""
        path = f"/run/agent{len(self.client.processes)}"
        self.client.start("ssh-agent", "-D", "-a", path).expect("Agent pid")
        self.client.run("ssh-add", *keys, env={"SSH_AUTH_SOCK": path})
        return path
