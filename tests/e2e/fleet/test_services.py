"""Each service's blocks travel in a stream of their own."""

from tests.lab import GUESSER, chat


def test_a_service_s_block_reaches_that_service_alone(lab, hub):
    first, second = lab.server(), lab.server()
    for server in (first, second):
        chat.install(server)
        chat.listen(server)
        hub.join(server, hub.rules(services="chatd"))
        server.daemon.expect("chatd: fleet: connected")
    assert second.reachable(GUESSER, port=chat.PORT)
    chat.log(first, *[chat.wrong(GUESSER)] * 3)
    second.daemon.expect(f"chatd: blocked {GUESSER}")
    assert not second.reachable(GUESSER, port=chat.PORT) and second.reachable(GUESSER)
    # This stream is all that a release without services reads.
    assert hub.messages() == []
