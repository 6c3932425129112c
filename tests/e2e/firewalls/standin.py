"""Plays pfctl, ipfw, ipf and AIX's filter commands, by the name that it is called under.

It records each call, keeps a rule list, and gives the errors of the real tool's manual or source.
A call that it does not know is a usage error. State and record lie beside the link to it.
"""

import fcntl
import json
import os
import re
import sys
from ipaddress import ip_address, ip_network

TOOL, FOLDER = os.path.basename(sys.argv[0]), os.path.dirname(sys.argv[0])
CALL = " ".join(sys.argv[1:])


def fail(status, message):
    print(message, file=sys.stderr)
    sys.exit(status)


def show(lines):
    print("".join(f"{line}\n" for line in lines), end="")


def holds(table, address):
    return any(ip_address(address) in ip_network(entry) for entry in table)


def pfctl(state, lines):
    if CALL == "-s info":
        return print(f"Status: {'Disabled' if state.get('off') else 'Enabled'} for 0 days 01:02:03")
    if CALL == "-s rules":
        return show(state["main"])
    if CALL == "-R -f -":
        return state.update(main=[f"{line} all" for line in lines])
    anchor, rest = re.fullmatch(r"-a (\S+) (.*)", CALL).groups()
    rules, tables = state.setdefault("rules", {}), state.setdefault("tables", {})
    if rest == "-f -":
        rules[anchor] = [line for line in lines if not line.startswith("table")]
        tables.setdefault(anchor, [])
    elif rest == "-s rules":
        show(rules.get(anchor, []))
    elif rest in ("-F rules", "-F Tables"):
        if anchor not in {*rules, *tables}:
            fail(1, "pfctl: Anchor does not exist")
        state[rest[3:].lower()].pop(anchor, None)
    else:
        verb, word = re.fullmatch(r"-t sshdfilter -T (\w+) (-f -|\S+)", rest).groups()
        if anchor not in tables and verb in ("delete", "test"):
            fail(255, "pfctl: Table does not exist.")
        held = set(tables.get(anchor, []))
        if verb == "test":
            if "/" in word:
                fail(255, "pfctl: Invalid argument.")
            sys.exit(0 if holds(held, word) else 2)
        new = {"add": held | set(lines), "delete": held - set(lines), "replace": lines}
        tables[anchor] = sorted(new[verb])


def ipfw(state, _):
    rules, tables = state["main"], state.setdefault("tables", {})
    words = CALL.removeprefix("-q ").split()
    if words == ["list"]:
        show(sorted(rules))
    elif words[0] == "add":
        rules.append(f"{int(words[1]):05} {' '.join(words[2:])}")
    elif words[0] == "delete":
        rules[:] = [rule for rule in rules if str(int(rule[:5])) not in words[1:]]
    elif words[2:] == ["create", "type", "addr"]:
        if words[1] in tables:
            fail(71, "ipfw: Table creation failed: File exists")
        tables[words[1]] = []
    else:
        ipfw_table(tables, rules, *words[1:])


def ipfw_table(tables, rules, name, verb, *words):
    if name not in tables:
        return (
            None if verb in ("flush", "destroy") else fail(65, f"ipfw: Table {name} does not exist")
        )
    held = tables[name]
    if verb == "list":
        return show(f"{t}{'' if '/' in t else '/128' if ':' in t else '/32'} 0" for t in held)
    if verb == "lookup":
        return None if holds(held, words[0]) else fail(69, f"ipfw: Entry {words[0]} not found")
    if verb == "destroy":
        if any(f"table({name})" in rule for rule in rules):
            fail(71, f"ipfw: failed to destroy table {name}: Device busy")
        return tables.pop(name)
    assert verb != "add" or set(words[1::2]) == {"0"}
    new = {"add": {*held, *words[::2]}, "delete": set(held) - set(words), "flush": ()}
    tables[name] = sorted(new[verb])


def ipf(state, lines):
    if CALL == "-V":
        return print(f"ipf: IP Filter: v5.1.2\nRunning: {'no' if state.get('off') else 'yes'}")
    six, remove = re.fullmatch(r"(-6 )?(-r )?-f -", CALL).groups()
    for line in lines:
        if remove:
            state["main"].remove(line)
        elif state.get("full"):  # and version 4 still exits 0
            print("1:ioctl(add/insert rule): Cannot allocate memory", file=sys.stderr)
        else:
            family = "inet6" if six else "inet"
            rule = re.sub(r"from ([^\s/]+) ", rf"from \1/{128 if six else 32} ", line)
            state["main"].insert(0, rule[3:].replace("in quick", f"in quick {family}"))


def ipfstat(state, _):
    assert CALL in ("-i", "-6 -i")
    show(state["main"])
    if not state["main"]:
        print("# empty list for ipfilter(in)", file=sys.stderr)


def aix(state, _):
    flags = dict(zip(sys.argv[1::2], [*sys.argv[2::2], ""]))
    family = flags["-v"]
    if family not in state:
        fail(1, f"Can not open device /dev/ipsec{family}_filt.")
    rules = state[family]
    if TOOL == "lsfilt":
        for number, rule in enumerate(rules, 1):
            fields = {
                "Rule action": "deny" if rule.get("-a") == "D" else "permit",
                "Source Address": rule.get("-s", "0.0.0.0"),
                "Source Mask": rule.get("-m", "0.0.0.0"),
                "Destination Port": f"eq  {rule.get('-P', 4001)}",
                "Description": rule.get("-D", ""),
            }
            show([f"Rule {number}:", *(f"{key:20}: {value}" for key, value in fields.items()), ""])
    elif TOOL == "mkfilt":
        assert "-u" in flags
        if state.get("full"):
            fail(1, "Filter activation for IPv4 not performed.")
        state[f"active{family}"] = list(rules)
    elif not (family == "4") < int(flags["-n"]) <= len(rules):
        fail(1, f"Invalid filter rule number {flags['-n']}.")
    elif TOOL == "genfilt":
        rules.insert(int(flags["-n"]) - 1, flags)
    else:
        del rules[int(flags["-n"]) - 1]


def main():
    lines = sys.stdin.read().splitlines()
    with open(f"{FOLDER}/calls", "a") as record:
        fcntl.flock(record, fcntl.LOCK_EX)
        record.write(f"{TOOL} {CALL}{''.join(f' < {line}' for line in lines)}\n")
        with open(f"{FOLDER}/state") as file:
            state = json.load(file)
        before = json.dumps(state)
        {"pfctl": pfctl, "ipfw": ipfw, "ipf": ipf, "ipfstat": ipfstat}.get(TOOL, aix)(state, lines)
        if json.dumps(state) != before:
            with open(f"{FOLDER}/next", "w") as file:
                json.dump(state, file)
            os.rename(f"{FOLDER}/next", f"{FOLDER}/state")


if __name__ == "__main__":
    main()
