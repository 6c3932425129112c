"""What a host sends, given its blocks and what the stream holds."""

from sshdfilter.fleet.messages import BLOCK, UNBLOCK, WITHDRAW, Message
from sshdfilter.fleet.outbox import Outbox
from sshdfilter.fleet.rate_limit import RateLimit
from sshdfilter.system.loop import back_off
from sshdfilter.text import FOREVER

X, Y, Z = "192.0.2.9", "192.0.2.10", "192.0.2.11"


def caught_up(own, *stream, rate=600):
    outbox = Outbox("me", rate)
    for target, until in own.items():
        outbox.blocked(target, until, "", fresh=False)
    for kind, host, target, until in stream:
        outbox.read(b"1-0", Message(kind, host, target, 0, until), 0)
    outbox.overruled()
    outbox.reconcile(0)
    return outbox


def due(outbox, now=0):
    return [(each.kind, each.target) for each in outbox.due(now, 1000)]


def test_only_the_difference_is_sent():
    outbox = caught_up({X: 600, Y: 600}, (BLOCK, "me", X, 599), (BLOCK, "me", Z, 600))
    assert due(outbox) == [(WITHDRAW, Z), (BLOCK, Y)]


def test_a_block_that_was_unblocked_elsewhere_is_not_sent_again_but_a_later_one_is():
    stream = [(BLOCK, "me", X, 600), (UNBLOCK, "other", X, 0)]
    assert due(caught_up({X: 600}, *stream)) == []
    assert due(caught_up({X: 6000}, *stream)) == [(BLOCK, X)]


def test_a_stranger_cannot_make_us_drop_a_block_by_withdrawing_it():
    outbox = caught_up({X: 600}, (BLOCK, "me", X, 600), (WITHDRAW, "other", X, 0))
    outbox.start_over()
    outbox.reconcile(0)
    assert due(outbox) == [(BLOCK, X)]


def test_a_shortened_block_is_withdrawn_first():
    outbox = caught_up({X: FOREVER}, (BLOCK, "me", X, FOREVER))
    outbox.blocked(X, 600, "", fresh=True)
    assert due(outbox) == [(WITHDRAW, X), (BLOCK, X)]


def test_a_block_that_runs_out_needs_no_message():
    outbox = caught_up({X: 600}, (BLOCK, "me", X, 600))
    outbox.freed(X, 600)
    assert due(outbox, 600) == []


def test_an_unblock_is_sent_until_it_is_read_back_and_never_cancels_a_newer_block():
    outbox = caught_up({X: 600}, (BLOCK, "me", X, 600))
    outbox.pardoned(X)
    assert due(outbox) == [(UNBLOCK, X), (BLOCK, X)]
    outbox.reconcile(0)
    unblock, _ = outbox.due(0, 10)
    outbox.sent(b"2-0", unblock)
    assert outbox.read(b"2-0", unblock, 0) == X
    outbox.reconcile(0)
    assert (UNBLOCK, X) not in due(outbox)


def test_a_backlog_is_paced_to_what_the_others_take_and_a_new_block_goes_first():
    outbox, theirs = caught_up({f"10.0.0.{n}": FOREVER for n in range(200)}, rate=20), RateLimit(20)
    outbox.blocked(X, 600, "", fresh=True)
    sent = [(second, target) for second in range(700) for _, target in due(outbox, second)]
    assert len(sent) == 201 and sent[0] == (0, X)
    assert all(theirs.take(second) for second, _ in sent)


def test_the_pause_between_attempts_doubles_up_to_a_limit():
    assert [back_off(failures) for failures in (0, 1, 2, 7, 10**6)] == [0.25, 0.5, 1, 30, 30]
