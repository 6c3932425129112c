"""A guess behind long text is counted, or `status` says that it was not."""

import pytest

from sshdfilter.config.service_packs import load
from sshdfilter.core.service_recogniser import ServiceRecogniser

CLIENT, FORGED = "192.0.2.9", "192.0.2.77"
REFUSED = "535 Incorrect authentication data (set_id=alice)"
SIGN_IN = (
    "2026/03/01 10:00:05 routers/web/auth/auth.go:222:SignInPost() [W] "
    "Failed authentication attempt for {} from {}:4000: "
    "user's password is invalid [uid: 1, name: alice]"
)


def outcome(service, text):
    """The addresses that are blamed, and whether there is a fault."""
    recogniser = ServiceRecogniser(load(service))
    return [event.address for event in recogniser.feed(text, 7, 0)], bool(recogniser.faults(0))


def exim(helo):
    return f"2026-03-01 10:00:05 plain authenticator failed for ({helo}) [{CLIENT}]: {REFUSED}"


def test_no_length_of_helo_hides_a_guess_in_silence():
    for length in range(1, 8100, 7):
        expected = ([CLIENT], False) if length < 755 else ([], True)
        assert outcome("exim", exim("a" * length)) == expected, length


@pytest.mark.parametrize(
    "text",
    [
        "[1/2] " + exim("a" * 900)[:870],
        "2026-03-01 10:00:05 **** log string overflowed log buffer ****",
        "[1\\2] 2026-03-01 10:00:05 **** log string overflowed log buffer ****",
    ],
    ids=["split", "overflow", "overflow in syslog"],
)
def test_a_message_that_exim_could_not_write_whole_is_a_fault(text):
    assert outcome("exim", text) == ([], True)


def test_a_helo_that_is_cut_after_a_false_address_blames_nobody():
    ending = f") [{FORGED}]: {REFUSED}"
    assert outcome("exim", exim("a" * 850 + ending).partition(f") [{CLIENT}]")[0]) == ([], True)


@pytest.mark.parametrize("space", [" ", "\N{EM SPACE}"])
def test_spaces_after_a_gitea_name_hide_no_guess(space):
    assert outcome("gitea", SIGN_IN.format("alice".ljust(254, space), CLIENT)) == ([CLIENT], False)


def test_a_gitea_name_that_is_cut_after_a_false_address_blames_nobody():
    assert outcome("gitea", SIGN_IN.format("\N{GRINNING FACE}" * 190, FORGED))[0] == []


def test_no_length_of_url_hides_a_gitea_guess_in_silence():
    start = "2026/03/01 10:00:05 HTTPRequest [I] router: completed GET /api/v1/user?"
    end = f" for {CLIENT}:4000, 401 Unauthorized in 5.8ms @ v1/api.go:792(v1.Routes.apiAuth)"
    for length in range(1, 4200, 7):
        expected = ([CLIENT], False) if len(start + end) + length < 900 else ([], True)
        assert outcome("gitea", start + ")" * length + end) == expected, length
