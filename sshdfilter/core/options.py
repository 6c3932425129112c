"""The one specification of SECTION OPTIONS: each option's type, and its check for configobj.

A duration is in seconds, and infinite for `forever`. A period is a duration that must end. A
template keeps its backslashes for `templates.render`. A path is absolute, or empty for none.
"""

from typing import Annotated, NamedTuple, Optional, Union

from sshdfilter.core.rulebook import Matcher

# The values of `logsource` that are not paths.
WRAPPER, STANDARD_INPUT, JOURNAL = "STDIN", "-", "journal"

_FIREWALLS = "nftables, iptables, firewalld, pf, ipfw, ipfilter, aix, hosts, null"


class Options(NamedTuple):
    maxchances: Annotated[int, "integer(0, default=3)"]
    maxblocktime: Annotated[float, "duration(default=3d)"]
    sanitise: Annotated[Matcher, "pattern(default='[^-a-zA-Z0-9_]')"]
    escalate: Annotated[float, "float(1, 1000, default=1)"]
    escalate_max: Annotated[float, "duration(default=forever)"]
    blacklist_after: Annotated[int, "integer(0, 1000, default=0)"]
    chances_after_block: Annotated[Optional[int], "integer(0, 1000, default=None)"]
    remember: Annotated[float, "duration(default=30d)"]
    trust_after: Annotated[int, "integer(0, 1000000, default=3)"]
    trust_time: Annotated[float, "duration(default=30d)"]
    ip4prefix: Annotated[int, "integer(8, 32, default=32)"]
    # Left out, it becomes 64, or 128 where the file's own firewall commands are used.
    ip6prefix: Annotated[int, "integer(16, 128, default=None)"]
    names_refresh: Annotated[float, "period(default=5m)"]
    max_pending: Annotated[int, "integer(0, 1000, default=0)"]

    # May be repeated; always a list.
    logsource: Annotated[list[str], "sources(default=STDIN)"]
    # A pid (0 for none) or the path of a pid file.
    logpid: Annotated[Union[int, str], "pid_or_file(default=0)"]
    sshdpath: Annotated[str, "string(1, default=/usr/sbin/sshd)"]
    sshdname: Annotated[str, "string(1, default=sshd)"]
    patterns: Annotated[str, "option(builtin, none, default=builtin)"]
    resolve_hostnames: Annotated[bool, "boolean(default=0)"]
    services: Annotated[list[str], "names(default='')"]
    debug: Annotated[int, "integer(0, 9, default=0)"]

    firewall: Annotated[str, f"option(auto, {_FIREWALLS}, default=auto)"]
    chain: Annotated[str, "chain(default=SSHD)"]
    # A list of numbers; empty means the ports that sshd listens on.
    ports: Annotated[list[int], "ports(default='')"]
    block_action: Annotated[str, "option(drop, reset, default=drop)"]
    firewalladd: Annotated[str, "template(default='')"]
    firewalldel: Annotated[str, "template(default='')"]
    fwcmdpath: Annotated[str, "path(default='')"]
    # The reader turns this into firewalladd and firewalldel.
    iptablesoptions: Annotated[str, "template(default='')"]
    ip6toip4: Annotated[bool, "boolean(default=1)"]
    ipfwmin: Annotated[int, "integer(1, 65534, default=55000)"]
    ipfwmax: Annotated[int, "integer(1, 65534, default=55999)"]
    hostsfile: Annotated[str, "path(1, default=/etc/hosts.deny)"]
    command_timeout: Annotated[float, "period(default=30s)"]

    mail: Annotated[str, "template(default='')"]
    mailto: Annotated[str, "string(default='')"]
    mailfrom: Annotated[str, "string(default='')"]
    # May be repeated; always a list.
    notify: Annotated[list[str], "urls(default='')"]
    mail_limit: Annotated[int, "integer(1, 100000, default=10)"]
    mail_period: Annotated[float, "period(default=1h)"]
    smtp_host: Annotated[str, "string(default='')"]
    smtp_port: Annotated[int, "integer(1, 65535, default=25)"]
    smtp_tls: Annotated[str, "option(auto, starttls, tls, none, default=auto)"]
    smtp_cafile: Annotated[str, "path(default='')"]
    smtp_user: Annotated[str, "string(default='')"]
    smtp_password_file: Annotated[str, "path(default='')"]

    statedir: Annotated[str, "path(1, default=/var/lib/sshdfilter)"]
    metrics_file: Annotated[str, "path(default='')"]

    fleet: Annotated[str, "redis_url(default='')"]
    fleet_name: Annotated[str, "string(default='')"]
    fleet_password_file: Annotated[str, "path(default='')"]
    fleet_cafile: Annotated[str, "path(default='')"]
    fleet_quorum: Annotated[int, "integer(1, 1000, default=1)"]
    fleet_max_time: Annotated[float, "period(default=7d)"]
    fleet_ip4prefix: Annotated[int, "integer(8, 32, default=24)"]
    fleet_ip6prefix: Annotated[int, "integer(16, 128, default=64)"]
    # Blocks a minute taken from any one member.
    fleet_rate: Annotated[int, "integer(1, 1000000, default=600)"]
