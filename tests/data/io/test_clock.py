"""The rate and the gaps, from clocks as they really are."""

import numpy as np
import pytest

from jaxeeg.data.io.clock import time_of_day, timing_of
from jaxeeg.data.io.csv_recording import read_signal
from jaxeeg.data.io.recording_file import ReadOptions
from tests.devices import SIGNAL, START, table, unix


def in_packets(times, size, rng, jitter_s):
    return times + rng.normal(0, jitter_s, len(times))[np.arange(len(times)) // size]


def in_bursts(times, size, rng):
    """Each burst is stamped when its last sample has arrived."""
    index = np.arange(len(times))
    last = np.minimum(index // size * size + size - 1, len(times) - 1)
    return in_packets(times[last], size, rng, 0.003) + 2e-5 * (index % size)


def stalled(times):
    """Again and again the samples of 0.4 s arrive at once, and none is lost."""
    times, size = times.copy(), round(0.4 / times[1])
    for first in range(200, len(times) - 600, 1200):
        times[first : first + size] = times[first + size]
    return times


CLOCKS = {
    "even": lambda t, rng: t,
    "milliseconds": lambda t, rng: t.round(3),
    "whole seconds": lambda t, rng: np.floor(t + 0.3),
    "jitter": lambda t, rng: in_packets(t, 1, rng, 0.002),
    "packets": lambda t, rng: in_packets(t, 12, rng, 0.012),
    "bursts": lambda t, rng: in_bursts(t, 120, rng),
    "short bursts": lambda t, rng: in_bursts(t, 10, rng),
    "stall": lambda t, rng: stalled(t),
}


@pytest.mark.parametrize("kind", CLOCKS)
@pytest.mark.parametrize("sfreq", [125, 250, 256, 1000])
def test_the_rate_and_the_gaps(kind, sfreq):
    for seed, factor, gaps in ((0, 1, []), (1, 1000, []), (2, 1, [2400]), (3, 1000, [1920, 3600])):
        index = np.arange(40 * sfreq // 120 * 120)
        times = index / sfreq + 4 * np.searchsorted(gaps, index, "right")
        clock = factor * (START + CLOCKS[kind](times, np.random.default_rng(seed)))
        assert timing_of("a", clock, None)[:2] == (sfreq, gaps), seed


def test_a_device_whose_clock_is_off_keeps_its_rate():
    times = np.arange(5000) / 251.3
    assert timing_of("a", times, 1).sfreq == pytest.approx(251.3)
    assert timing_of("a", times, 1, nominal=(220, 256)).sfreq == 256


def test_the_user_wins_over_the_header_and_the_header_over_the_clock():
    content = table(["time,C3"], [unix(250), SIGNAL[0]]).encode()
    titled = b"Sampling rate: 256 Hz\n" + content
    for text, stated, sfreq in ((content, None, 250), (titled, None, 256), (titled, 200, 200)):
        file = read_signal("a.csv", text, ReadOptions(stated))
        assert (file.sfreq, any("times give 250" in n for n in file.notes)) == (sfreq, sfreq != 250)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("13:00:01.5", 46801.5),
        ("2024-01-31T13:00:01.500+01:00", 46801.5),
        ("31.01.2024 13:00:01,5", 46801.5),
        ("1/31/2024 1:00:01 PM", 46801),
        ("12:00:01 AM", 1),
        ("59:01.5", 3541.5),
    ],
)
def test_a_time_of_day(text, seconds):
    assert time_of_day(text) == seconds
