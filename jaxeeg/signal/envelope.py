"""The envelope of speech, as the ear would pass it on (Biesmans et al., IEEE TNSRE 2017)."""

from fractions import Fraction

import numpy as np
import scipy  # It imports scipy.signal when that is first used, which a worker never does.

AUDIO_RATE = 8000
"""The rate in hertz at which audio is analysed, and so the least that it may have."""
ENVELOPE_RATE = 500
N_STRETCHES = 5
"""The equal parts of a trial that the stretch splits hold out, one at a time."""

_BANDS_HZ = 179, 3703
_N_BANDS, _ORDER, _POWER = 15, 4, 0.6
_LEAST_SHIFT_S = 2


def speech_envelope(audio: np.ndarray, sfreq: float) -> np.ndarray:
    """The envelope at `ENVELOPE_RATE` of one channel of ``audio``, which has the shape (time,).

    It is the sum over 15 gammatone bands, 1.5 ERB apart, of the magnitude to the power 0.6.
    """
    audio = at_rate(audio.astype(np.float64), sfreq, AUDIO_RATE)
    lowest, highest = np.log1p(0.00437 * np.array(_BANDS_HZ))
    erbs = np.linspace(lowest, highest, _N_BANDS)
    total = np.zeros(len(audio))
    for centre in np.expm1(erbs) / 0.00437:
        total += np.abs(_gammatone(audio, centre)) ** _POWER
    return at_rate(total, AUDIO_RATE, ENVELOPE_RATE)


def _gammatone(audio: np.ndarray, centre: float) -> np.ndarray:
    """One band, with a gain of 1 at its centre. Complex poles keep a narrow band stable."""
    bandwidth = 1.019 * 24.7 * (1 + 0.00437 * centre)
    pole = np.exp(2 * np.pi * (1j * centre - bandwidth) / AUDIO_RATE)
    two_poles = [(1 - abs(pole)) ** 2, 0, 0, 1, -2 * pole, pole**2]
    return 2 * scipy.signal.sosfilt([two_poles] * (_ORDER // 2), audio).real


def at_rate(signal: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    """A signal of shape (time,), resampled."""
    ratio = Fraction(new_sfreq / sfreq).limit_denominator(100_000)
    return scipy.signal.resample_poly(signal, ratio.numerator, ratio.denominator, padtype="edge")


def mismatched(envelope: np.ndarray, sfreq: float) -> np.ndarray:
    """A rival for a lone talker: the same (time,) envelope, with the halves of each fifth swapped.

    Every moment is then as often the rival as the attended speech, and a fifth that is held out
    takes its rival with it. Where that would shift by under 2 s, the trial's halves are swapped.
    """
    is_long = len(envelope) >= 2 * N_STRETCHES * _LEAST_SHIFT_S * sfreq
    parts = np.array_split(envelope, N_STRETCHES if is_long else 1)
    return np.concatenate([np.roll(part, len(part) // 2) for part in parts])
