"""A signal is never lost, wherever Python happens to handle it."""

import signal
import sys
import threading

import pytest

from jaxeeg.errors import Interrupted
from jaxeeg.training.interrupts import Interrupts


class SignalsWhenFreed:
    def __init__(self, number):
        self.number = number

    def __del__(self):
        signal.raise_signal(self.number)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_a_finaliser_still_ends_a_wait(number):
    hook = sys.unraisablehook
    with Interrupts().installed(), pytest.raises(Interrupted) as caught:
        SignalsWhenFreed(number)
        threading.Event().wait(20)
    assert caught.value.signal_number == number and sys.unraisablehook is hook


def test_a_repeated_ctrl_c_does_not_count_as_a_second_one():
    saved = []
    with Interrupts().installed() as interrupts, pytest.raises(Interrupted):
        SignalsWhenFreed(signal.SIGINT)
        with interrupts.deferred():
            threading.Event().wait(0.3)
            saved.append(True)
    assert saved


def test_other_discarded_exceptions_are_still_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda lost: reported.append(lost.exc_type))
    with Interrupts().installed():
        SignalsWhenFreed("no signal")
    assert reported == [TypeError]
