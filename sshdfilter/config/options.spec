# The one specification of SECTION OPTIONS: type, range and default.
# A duration is seconds (float; infinite for `forever`), a pattern is compiled, and a template
# keeps its backslashes for `templates.render`. A path is absolute, or empty for none. A period is
# a duration that must end.

maxchances = integer(0, 1000, default=3)
maxblocktime = duration(default=3d)
sanitise = pattern(default='[^-a-zA-Z0-9_]')
escalate = float(1, 1000, default=1)
escalate_max = duration(default=forever)
blacklist_after = integer(0, 1000, default=0)
remember = duration(default=30d)
trust_after = integer(0, 1000000, default=3)
trust_time = duration(default=30d)
ip4prefix = integer(8, 32, default=32)
# Left out, it becomes 64, or 128 where the file's own firewall commands are used.
ip6prefix = integer(16, 128, default=None)
names_refresh = period(default=5m)

# May be repeated; always a list.
logsource = sources(default=STDIN)
# A pid (0 for none) or the path of a pid file.
logpid = pid_or_file(default=0)
sshdpath = string(1, default=/usr/sbin/sshd)
sshdname = string(1, default=sshd)
patterns = option(builtin, none, default=builtin)
resolve_hostnames = boolean(default=0)
debug = integer(0, 9, default=0)

firewall = option(auto, nftables, iptables, firewalld, pf, ipfw, ipfilter, aix, hosts, null, default=auto)
chain = chain(default=SSHD)
# A list of numbers; empty means the ports that sshd listens on.
ports = ports(default='')
firewalladd = template(default='')
firewalldel = template(default='')
fwcmdpath = path(default='')
# The reader turns this into firewalladd and firewalldel.
iptablesoptions = template(default='')
ip6toip4 = boolean(default=1)
ipfwmin = integer(1, 65534, default=55000)
ipfwmax = integer(1, 65534, default=55999)
hostsfile = path(1, default=/etc/hosts.deny)
command_timeout = period(default=30s)

mail = template(default='')
mailto = string(default='')
mailfrom = string(default='')
mail_limit = integer(1, 100000, default=10)
mail_period = period(default=1h)
smtp_host = string(default='')
smtp_port = integer(1, 65535, default=25)
smtp_tls = option(auto, starttls, tls, none, default=auto)
smtp_cafile = path(default='')
smtp_user = string(default='')
smtp_password_file = path(default='')

statedir = path(1, default=/var/lib/sshdfilter)
metrics_file = path(default='')

fleet = redis_url(default='')
fleet_name = string(default='')
fleet_password_file = path(default='')
fleet_cafile = path(default='')
fleet_quorum = integer(1, 1000, default=1)
fleet_max_time = period(default=7d)
fleet_ip4prefix = integer(8, 32, default=24)
fleet_ip6prefix = integer(16, 128, default=64)
# Blocks a minute taken from any one member.
fleet_rate = integer(1, 1000000, default=600)
