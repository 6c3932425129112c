"""Hosts made of namespaces, and the switch that joins them.

A host's first process waits on a pipe from us. When the pipe closes, also because we were killed,
the kernel ends every process of the host and drops its mounts, links and firewall.
"""

from __future__ import annotations

import ctypes
import os
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sshdfilter.errors import Fault
from sshdfilter.selftest.processes import PATIENCE, TimedOut

PATH = os.environ.get("PATH", os.defpath) + ":/usr/local/sbin:/usr/sbin:/sbin"

_UNSHARE = ["unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"]
# The shell stays, waiting for `cat`, and so reaps the host's orphans.
_BOOT = """set -e
mount -n -t tmpfs -o mode=755 tmpfs /run
echo "$0" > /proc/sys/kernel/hostname
duplicates=/proc/sys/net/ipv6/conf/default/accept_dad
[ ! -e $duplicates ] || echo 0 > $duplicates
ip link set lo up
echo up
cat
exit"""
# A copy serves where the kernel has no overlays, or will not stack one more.
_OVERLAY = """set -e
layers=$(mktemp -d /run/layers.XXXXXX)
mkdir -m 755 $layers/upper $layers/work
mount -n -t overlay -o "lowerdir=$0,upperdir=$layers/upper,workdir=$layers/work" overlay "$0" ||
    { cp -a "$0/." $layers/upper && mount -n --bind $layers/upper "$0"; }
"""
_LONGEST = 2 * PATIENCE
_libc = ctypes.CDLL(None, use_errno=True)


def _join(namespace: int) -> None:
    if _libc.setns(namespace, 0):
        raise OSError(ctypes.get_errno(), "cannot enter a namespace")


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, less what would lead a private host to the real one's rulebook, agent or init."""
    foreign = ("SSH", "NOTIFY_SOCKET", "LISTEN_", "DISPLAY")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return {**kept, "PATH": PATH, **(extra or {})}


def _run(
    words: list[str],
    input: str = "",
    env: Mapping[str, str] | None = None,
    timeout: float = _LONGEST,
) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            words,
            input=input,
            env=environment(env),
            timeout=timeout,
            capture_output=True,
            errors="backslashreplace",
        )
    except subprocess.TimeoutExpired:
        raise TimedOut(f"{' '.join(words)} did not end in {timeout:g} s") from None


def _checked(
    done: subprocess.CompletedProcess[str], program: object, host: str
) -> subprocess.CompletedProcess[str]:
    if done.returncode:
        said = (done.stderr + done.stdout).strip()
        raise Fault(f"{program} ended with status {done.returncode} on {host}: {said}")
    return done


class Host:
    """Private network, mounts, processes and /run. Other files are shared until made private."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cleanup = ExitStack()
        self._holder = subprocess.Popen(
            [*_UNSHARE, "sh", "-c", _BOOT, name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(),
            start_new_session=True,
            text=True,
        )
        self.pid = self._holder.pid
        assert self._holder.stdout
        said = self._holder.stdout.readline().strip()
        if said != "up":
            self.close()
            raise Fault(f"cannot make private namespaces ({said}); a container must allow them")

    @contextmanager
    def _entered(self, kind: str) -> Iterator[None]:
        with open(f"/proc/thread-self/ns/{kind}") as ours, open(self._namespace(kind)) as theirs:
            _join(theirs.fileno())
            try:
                yield
            finally:
                _join(ours.fileno())

    def _namespace(self, kind: str) -> str:
        return f"/proc/{self.pid}/ns/{kind}"

    @contextmanager
    def network(self) -> Iterator[None]:
        """Sockets and threads made in this block belong to the host's network for good."""
        with self._entered("net"):
            yield

    @contextmanager
    def launching(self, *command: object) -> Iterator[list[str]]:
        """Gives the words to start within the block. The process is our own child, so signals
        and exit statuses pass through no go-between."""
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "--ipc"]
        with self._entered("pid_for_children"):
            yield [*enter, *map(str, command)]

    def run(
        self,
        *command: object,
        check: bool = True,
        input: str = "",
        env: Mapping[str, str] | None = None,
        timeout: float = _LONGEST,
    ) -> subprocess.CompletedProcess[str]:
        with self.launching(*command) as words:
            done = _run(words, input, env, timeout)
        return _checked(done, command[0], self.name) if check else done

    def path(self, name: str | Path) -> Path:
        """The host's file as we can reach it. Links are followed here, since the kernel would
        follow an absolute one, such as /var/run, to the real machine's file."""
        root = found = Path(f"/proc/{self.pid}/root")
        for part in Path(os.path.normpath(name)).parts[1:]:
            found /= part
            if found.is_symlink():
                found = self.path("/" / found.parent.relative_to(root) / os.readlink(found))
        return found

    def write(self, name: str | Path, content: str | bytes, mode: int = 0o644) -> None:
        """Replaces a link, where writing through it could leave the private directories."""
        file = self.path(Path(name).parent) / Path(name).name
        file.parent.mkdir(0o755, parents=True, exist_ok=True)
        if file.is_symlink():
            file.unlink()
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        file.chmod(mode)

    def overlay(self, directory: str) -> None:
        """From now on, changes under `directory` stay on this host."""
        self.run("sh", "-c", _OVERLAY, directory)

    def empty(self, directory: str) -> None:
        """Puts an empty, private directory in its place."""
        self.run("mount", "-n", "-t", "tmpfs", "-o", "mode=755", "tmpfs", directory)

    def add_address(self, address: str) -> None:
        self.run("ip", "address", "replace", address, "dev", "eth0")

    def close(self) -> None:
        assert self._holder.stdin and self._holder.stdout
        self._holder.stdin.close()
        self._holder.stdout.close()
        # The first process cannot end until we have reaped our children among the others.
        self.cleanup.close()
        self._holder.wait()


class Switch(Host):
    """One link on which every address is a neighbour, and from which no route leads out."""

    def __init__(self) -> None:
        super().__init__("switch")
        self._ports = 0

    def plug(self, host: Host) -> None:
        """Gives the host an eth0, whose other end here bears the host's name."""
        if not self._ports:
            self.run("ip", "-batch", "-", input="link add switch up type bridge mcast_snooping 0\n")
        self._ports += 1
        # With the same index at both ends, the kernel takes up to a second to see the carrier.
        ours = f"name {host.name} index {100 + self._ports} up master switch"
        theirs = f"name eth0 index 99 netns {host.pid}"
        # From our own PID namespace, where that pid has a meaning.
        with self.network():
            _checked(_run(f"ip link add {ours} type veth peer {theirs}".split()), "ip", self.name)
        routes = "link set eth0 up\nroute add 0.0.0.0/0 dev eth0\n"
        if os.path.exists("/proc/sys/net/ipv6"):
            routes += "route add ::/0 dev eth0\n"
        host.run("ip", "-batch", "-", input=routes)
