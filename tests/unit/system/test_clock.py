import pytest

from sshdfilter.system.clock import Clock

HOUR = 3600


def resumed(**changes):
    """How far a new clock is ahead of one whose stored reading had these changes."""
    reading = Clock().reading()
    reading["boot"] = changes.pop("boot", reading["boot"])
    reading.update({key: reading[key] + step for key, step in changes.items()})
    clock = Clock()
    clock.resume(reading)
    return pytest.approx(clock.now() - reading["now"], abs=60)


def test_within_a_boot_the_wall_clock_is_not_asked():
    assert resumed(wall=-HOUR) == 0
    assert resumed(wall=HOUR) == 0


def test_across_a_reboot_the_time_down_has_passed():
    assert resumed(boot="earlier", wall=-HOUR, offset=99 * HOUR) == HOUR


def test_host_that_wakes_in_the_past_goes_on_where_it_stopped():
    assert resumed(boot="earlier", wall=99 * HOUR, now=99 * HOUR) == 0
