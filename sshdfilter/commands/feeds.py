"""The part of `import` that adds, refreshes and removes feeds."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Collection, Iterator
from urllib.parse import urlsplit

from sshdfilter.blocklists import download, feed, reader, subscriptions
from sshdfilter.blocklists.subscriptions import Feed
from sshdfilter.commands import changes, common
from sshdfilter.control.server import Answer
from sshdfilter.core.config import SSH, Config
from sshdfilter.daemon import access
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.text import show_time

_MOST_SHOWN = 20


def _is_url(text: str) -> bool:
    try:
        parts = urlsplit(text.strip())
        return parts.scheme in ("https", "http") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _replace(config: Config, name: str, targets: Collection[str], enforce: bool) -> Answer:
    """Makes `targets` the feed's entries. The new ones come first, so that none lapses."""
    with access.session(config) as ask:
        held = ask("feed_entries", name=name)
        before = {row["address"] for row in held["rows"]}
        if len(targets) > (room := held["room"] + len(before)):
            raise Fault(
                f"the download has {len(targets):,} entries, and there is room for {room:,}"
            )
        if enforce:  # with no daemon, this sets the firewall up; a timer must not
            ask("block", entries=[])
        gone = sorted(before.difference(targets))
        answer = changes.merged(
            ask("feed", name=name, **{step: batch})
            for step, all_of_them in (("add", list(targets)), ("drop", gone))
            for batch in changes.batches(all_of_them)
        )
    refused = answer.get("refused", [])
    after = set(targets).difference(each["address"] for each in refused)
    counts = {"blocked": len(after), "added": len(after - before), "removed": len(before - after)}
    return {**counts, "refused": refused, "fault": changes.shortfall(answer)}


def _take(config: Config, name: str, source: Feed, enforce: bool) -> Answer:
    if urlsplit(source.url).scheme == "http":
        common.warn(f"feed {name} comes over http, which anyone on the way can alter; use https")
    form, listing = feed.read(download.fetch(source.url), source.format, config.service)
    result = _replace(config, name, listing.blocks, enforce)
    refused = [each._asdict() for each in listing.refused]
    refused += ({"line": listing.blocks[e["address"]].line, **e} for e in result["refused"])
    return {"format": form, **result, "refused": refused, "bad": listing.bad_rows()}


def _result(config: Config, name: str, **known: object) -> Answer:
    counts = dict.fromkeys(("blocked", "added", "removed"), 0)
    blank: Answer = {"format": None, **counts, "refused": [], "bad": [], "fault": None}
    return {"feed": name, "service": config.service, "replaced": True, **blank, **known}


def _update(config: Config, name: str, new: Feed | None = None) -> Answer:
    """A `new` URL is kept only if it gives a list."""
    with subscriptions.locked(config.options):
        feeds = subscriptions.load(config.options)
        old = feeds.get(name)
        if (source := new or old) is None:
            raise _unknown(name, feeds)
        try:
            result = _result(config, name, **_take(config, name, source, enforce=bool(new)))
        except Fault as fault:
            stays = "it was not added"
            if old:
                stays = f"the last good list, of {show_time(old.fetched or 0)}, stays in force"
                if source.url == old.url:
                    subscriptions.save(
                        config.options, {**feeds, name: old._replace(fault=str(fault))}
                    )
            kept = old.entries if old else 0
            return _result(config, name, replaced=False, blocked=kept, fault=f"{fault}; {stays}")
        feeds[name] = Feed(source.url, source.format, result["blocked"], round(time.time()))
        subscriptions.save(config.options, feeds)
        return result


def _unknown(name: str, feeds: Collection[str]) -> Fault:
    known = f"expected {' or '.join(feeds)}" if feeds else "add one with import --feed NAME URL"
    return Fault(f"there is no feed {name}; {known}")


def _remove(config: Config, name: str) -> Answer:
    with subscriptions.locked(config.options):
        feeds = subscriptions.load(config.options)
        result = _result(config, name, **_replace(config, name, (), enforce=False))
        if name not in feeds and not result["removed"]:
            raise _unknown(name, feeds)
        feeds.pop(name, None)
        subscriptions.save(config.options, feeds)
        return result


def _title(result: Answer) -> str:
    service = "" if result["service"] == SSH else f" of {result['service']}"
    return f"feed {result['feed']}{service}"


def _complain(result: Answer) -> None:
    said = changes.complaints(_title(result), result["bad"], result["refused"])
    for problem in said[:_MOST_SHOWN]:
        print(problem, file=sys.stderr)
    if len(said) > _MOST_SHOWN:
        more = f"and {len(said) - _MOST_SHOWN:,} more, which --json shows"
        print(f"{_title(result)}: {more}", file=sys.stderr)


def _summary(result: Answer) -> str:
    if not result["format"]:
        return f"{_title(result)} is forgotten: {result['removed']:,} removed"
    counts = {key: result[key] for key in ("blocked", "added", "removed")}
    counts.update(refused=len(result["refused"]), bad=len(result["bad"]))
    return f"{_title(result)} ({result['format']}): {changes.tally(counts)}"


def _results(arguments: argparse.Namespace) -> Iterator[Answer]:
    if arguments.refresh:
        for config in common.services_of(arguments):
            yield from (_update(config, name) for name in subscriptions.load(config.options))
    elif arguments.remove_feed:
        yield _remove(common.one_service(arguments), arguments.remove_feed)
    else:
        new = Feed(arguments.file.strip(), arguments.format) if arguments.file else None
        yield _update(common.one_service(arguments), arguments.feed, new)


def _check_usage(arguments: argparse.Namespace) -> None:
    if arguments.time:
        raise UsageFault("--time is not for a feed, whose entries last until it drops them")
    if arguments.file and not arguments.feed:
        raise UsageFault("--refresh and --remove-feed take no FILE or URL")
    if arguments.file is not None and not _is_url(arguments.file):
        raise UsageFault("bad URL; expected one such as https://example.org/list.txt")
    if arguments.format and not arguments.file:
        raise UsageFault("--format is for a feed that is being added, with its URL")
    if arguments.format not in (None, *reader.TEXT_FORMATS):
        raise UsageFault(f"a feed is text; expected --format {' or '.join(reader.TEXT_FORMATS)}")


def run(arguments: argparse.Namespace) -> int:
    _check_usage(arguments)
    access.require_root()
    results = list(_results(arguments))
    for result in () if arguments.json else results:
        _complain(result)
    lines = (_summary(each) for each in results if each["replaced"])
    common.show(arguments, results if arguments.refresh else results[0], lines)
    if faults := [f"{_title(each)}: {each['fault']}" for each in results if each["fault"]]:
        raise Fault("\n".join(faults))
    return 0
