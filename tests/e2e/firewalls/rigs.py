"""Each back end, with a way of reading its blocks back that does not pass through our code."""

import ipaddress
import json
import re
import shutil
import sys
from pathlib import Path

from tests.lab import wait_for

STOCK = {
    "firewalladd": "iptables -A $chain -p tcp -s $ip --dport 22 -j DROP",
    "firewalldel": "iptables -D $chain -p tcp -s $ip --dport 22 -j DROP",
}
COMPLAINT = "Operation not permitted"


def canonical(text):
    network = ipaddress.ip_network(text)
    return str(network.network_address if network.num_addresses == 1 else network)


def start_firewalld(server):
    server.empty("/etc/firewalld")
    server.write("/etc/firewalld/firewalld.conf", "DefaultZone=public\nIPv6_rpfilter=no\n")
    server.path("/run/dbus").mkdir()
    server.start("dbus-daemon", "--system", "--nofork", "--nopidfile")
    wait_for(server.path("/run/dbus/system_bus_socket").exists, "D-Bus")
    firewalld = server.start("firewalld", "--nofork", "--nopid")
    wait_for(lambda: "firewalld" in server.run("nft", "list", "tables").stdout, "its table")
    wait_for(lambda: not server.run("firewall-cmd", "--state", check=False).returncode, "firewalld")
    return firewalld


CONTAINER4, CONTAINER6 = "10.9.0.2", "fd09::2"


def publish(server, flavour="nft"):
    """A network namespace whose port 22 is the server's 2222, by the rules that Docker makes.

    Returns a function that starts a command in it.
    """
    script = f"""ip netns add box
ip link add box0 type veth peer name eth0 netns box
ip address add 10.9.0.1/24 dev box0; ip address add fd09::1/64 dev box0; ip link set box0 up
ip -n box address add {CONTAINER4}/24 dev eth0; ip -n box address add {CONTAINER6}/64 dev eth0
ip -n box link set eth0 up
ip -n box route add default via 10.9.0.1; ip -n box route add default via fd09::1
sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
for each in "iptables {CONTAINER4}" "ip6tables [{CONTAINER6}]"; do
    tool=${{each% *}}-{flavour}
    $tool -w -t nat -A PREROUTING -p tcp --dport 2222 -j DNAT --to-destination "${{each#* }}:22"
    $tool -w -I FORWARD -o box0 -j ACCEPT
done"""
    server.run("sh", "-efc", script)
    return lambda *command: server.start("nsenter", "--net=/run/netns/box", *command)


class Rig:
    """Its tools lie in a folder for `fwcmdpath`, and fail while there is a file `broken`."""

    real = True  # whether it runs on a server of the lab
    in_kernel = True

    def __init__(self, folder, server):
        self.folder, self.server = folder, server
        self.options = {"fwcmdpath": folder, "statedir": folder / "state.d"}
        self.prepare()

    def tool(self, name, command=None):
        script = self.folder / name
        script.write_text(
            f"#!/bin/sh\n[ ! -e {self.folder}/broken ] || {{ echo '{COMPLAINT}' >&2; exit 1; }}\n"
            f'exec {command or shutil.which(name, path="/usr/sbin:/usr/bin")} "$@"\n'
        )
        script.chmod(0o755)

    def fail(self):
        (self.folder / "broken").touch()

    def mend(self):
        (self.folder / "broken").unlink()

    def sh(self, line):
        return self.server.run("sh", "-ec", line).stdout


class Nftables(Rig):
    def prepare(self):
        self.options["firewall"] = "nftables"
        self.tool("nft")

    def elements(self):
        """Each target with its time-out in seconds, or None."""
        found = {}
        for item in json.loads(self.sh("nft -j list ruleset"))["nftables"]:
            for element in item.get("set", {}).get("elem", []):
                element = element["elem"] if isinstance(element, dict) else {"val": element}
                target = canonical(f"{element['val']}/{item['set']['name'][3:]}")
                found[target] = element.get("timeout")
        return found

    def held(self):
        return sorted(self.elements())

    def everything(self):
        return re.sub(r"elements = \{[^}]*\}", "", self.sh("nft list ruleset")).split()

    def wipe(self):
        self.sh("nft flush ruleset")


class NftablesWithoutNetlink(Nftables):
    """See `without_netlink` in conftest.py."""


class Iptables(Rig):
    flavour = "nft"

    def prepare(self):
        self.options["firewall"] = "iptables"
        self.tool("ipset")
        for tool in ("iptables", "ip6tables"):
            for end in ("", "-restore"):
                self.tool(f"{tool}{end}", f"/usr/sbin/{tool}-{self.flavour}{end}")

    def both(self, words):
        return self.sh(f"iptables-{self.flavour} -w {words}; ip6tables-{self.flavour} -w {words}")

    def held(self):
        rules = self.both("-S")
        found = re.findall(r"^-A SSHD -s (\S+) .*DROP", rules, re.MULTILINE)
        for name in re.findall(r"--match-set (\S+)", rules):
            found += re.findall(r"^add \S+ (\S+)", self.sh(f"ipset save {name}"), re.MULTILINE)
        return (
            sorted(map(canonical, found)) if len(re.findall("INPUT .*-j SSHD", rules)) > 1 else []
        )

    def everything(self):
        rules = self.both("-S") + self.both("-t mangle -S")
        return sorted(rules.splitlines()), sorted(self.sh("ipset list -name").split())

    def wipe(self):
        self.both("-F")


class LegacyWithoutIpset(Iptables):
    flavour = "legacy"

    def prepare(self):
        super().prepare()
        self.tool("ipset", "false")


class StockCommands(Iptables):
    def prepare(self):
        super().prepare()
        self.options.update(STOCK, firewall="auto")


class ShellCommands(StockCommands):
    def prepare(self):
        super().prepare()
        self.options.update({name: f"{line} && true" for name, line in STOCK.items()})


class Firewalld(Rig):
    def prepare(self):
        self.options["firewall"] = "firewalld"
        start_firewalld(self.server)
        bus = f"unix:path={self.server.path('/run/dbus/system_bus_socket')}"
        self.tool("firewall-cmd", f"env DBUS_SYSTEM_BUS_ADDRESS={bus} /usr/bin/firewall-cmd")

    def held(self):
        found = re.findall(r"saddr (\S+) tcp dport 22 .*drop", self.sh("nft list ruleset"))
        return sorted(found)

    def everything(self):
        return sorted(self.sh("nft list ruleset").splitlines())

    def wipe(self):
        self.sh("firewall-cmd --reload")


class Hosts(Rig):
    real = in_kernel = False
    THEIRS = "# theirs\nALL: 203.0.113.9"

    def prepare(self):
        self.file = self.folder / "etc/hosts.deny"
        self.file.parent.mkdir()
        self.options.update(firewall="hosts", hostsfile=self.file)
        self.wipe()

    def held(self):
        found = re.findall(r"^.*sshd, .*?: (\S+)$", self.file.read_text(), re.MULTILINE)
        return sorted(canonical(re.sub(r"[][]", "", each)) for each in found)

    def everything(self):
        return sorted(self.file.read_text().split("\n"))

    def wipe(self):
        self.file.write_text(self.THEIRS)

    def fail(self):
        self.file.parent.rename(self.folder / "away")

    def mend(self):
        (self.folder / "away").rename(self.file.parent)


class StandIn(Rig):
    real = in_kernel = False

    def prepare(self):
        self.options["firewall"] = type(self).__name__.lower()
        for name in self.tools:
            (self.folder / f"real/{name}").parent.mkdir(exist_ok=True)
            (self.folder / f"real/{name}").symlink_to(Path(__file__).with_name("standin.py"))
            self.tool(name, f"{sys.executable} -IS {self.folder}/real/{name}")
        self.wipe()

    def state(self):
        return json.loads((self.folder / "real/state").read_text())

    def set(self, state):
        (self.folder / "real/new").write_text(json.dumps(state))
        (self.folder / "real/new").rename(self.folder / "real/state")

    def wipe(self):
        self.set(self.fresh())

    def everything(self):
        return {key: value for key, value in self.state().items() if value}

    def calls(self):
        """Those made since the last time of asking."""
        record = self.folder / "real/calls"
        made = record.read_text().splitlines()
        record.write_text("")
        return made


class Pf(StandIn):
    tools = ("pfctl",)

    def fresh(self):
        return {"main": ['anchor "sshdfilter/*" all', "pass all flags S/SA keep state"]}

    def held(self):
        state = self.state()
        return sorted(t for name in state.get("rules", ()) for t in state["tables"][name])


class Ipfw(StandIn):
    tools = ("ipfw",)

    def fresh(self):
        return {
            "main": ["00100 allow ip from any to any via lo0", "65535 allow ip from any to any"]
        }

    def held(self):
        state = self.state()
        names = re.findall(r"table\((\w+)\)", " ".join(state["main"]))
        return sorted(target for name in names for target in state["tables"][name])


class IpFilter(StandIn):
    tools = ("ipf", "ipfstat")

    def fresh(self):
        return {"main": ["block in quick inet proto tcp from 203.0.113.9/32 to any port = 22"]}

    def held(self):
        return sorted(
            map(canonical, re.findall(r"from (\S+) ", " ".join(self.state()["main"][:-1])))
        )


class Aix(StandIn):
    tools = ("genfilt", "rmfilt", "lsfilt", "mkfilt")

    def fresh(self):
        return {"4": [{}, {}], "6": [{}], "active4": [{}, {}], "active6": [{}]}

    def held(self):
        rules = self.state()["active4"] + self.state()["active6"]
        return sorted(canonical(f"{r['-s']}/{r['-m']}") for r in rules if r.get("-a") == "D")


KERNEL = (Nftables, NftablesWithoutNetlink, Iptables, LegacyWithoutIpset, StockCommands)
ALL = (*KERNEL, ShellCommands, Firewalld, Hosts, Pf, Ipfw, IpFilter, Aix)
