"""Finding bad channels, and replacing them from their neighbours."""

import mne
import numpy as np

from jaxeeg.signal.cap import Cap

_MIN_GOOD = 3


def find_bad(deviations: np.ndarray, limit: float) -> np.ndarray:
    """Whether each channel is bad, given each one's standard deviation; shape (channels,).

    A channel is bad if it is flat, or if the z-score of its deviation among the channels is beyond
    ``limit``.
    """
    is_flat = deviations <= 1e-6 * np.median(deviations)
    return is_flat | (np.abs(deviations - deviations.mean()) > limit * deviations.std())


def can_interpolate(cap: Cap, is_bad: np.ndarray) -> bool:
    return cap.points is not None and (~is_bad).sum() >= _MIN_GOOD


def interpolate(signal: np.ndarray, cap: Cap, is_bad: np.ndarray) -> np.ndarray:
    """A copy of the (channels, time) signal, with the bad channels estimated from the good.

    It uses spherical splines (Perrin et al. 1989).
    """
    info = mne.create_info(list(cap.names), 1, "eeg")
    xyz = dict(zip(cap.names, cap.xyz(), strict=True))
    info.set_montage(mne.channels.make_dig_montage(xyz, coord_frame="head"))
    info["bads"] = [name for name, bad in zip(cap.names, is_bad, strict=True) if bad]
    identity = mne.EvokedArray(np.eye(len(signal)), info, verbose="error")
    weights = identity.interpolate_bads(origin=(0.0, 0.0, 0.0), verbose="error").data
    repaired = signal.copy()
    repaired[is_bad] = weights[is_bad] @ signal
    return repaired


def repair(deviations: np.ndarray, cap: Cap, limit: float) -> tuple[np.ndarray | None, list[str]]:
    """The (channels, channels) matrix that replaces bad channels, and notes for the user.

    ``deviations`` has each channel's standard deviation. The matrix is None if nothing is replaced.
    """
    if not (is_bad := find_bad(deviations, limit)).any():
        return None, []
    names = ", ".join(np.array(cap.names)[is_bad])
    if not can_interpolate(cap, is_bad):
        return None, [f"kept bad channels, for want of positions or of good neighbours: {names}"]
    return interpolate(np.eye(len(is_bad)), cap, is_bad), [f"interpolated bad channels: {names}"]
