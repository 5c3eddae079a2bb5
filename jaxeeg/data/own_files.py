"""A user's recordings, in any continuous format that MNE reads."""

from pathlib import Path

import mne
import numpy as np

from jaxeeg.data.channels import channel_key
from jaxeeg.data.dataset import DamagedFile
from jaxeeg.data.edf import sniff_edf
from jaxeeg.errors import InputError
from jaxeeg.signal.cap import Cap, standard_points


def open_raw(path: Path, preload: bool = False) -> mne.io.BaseRaw:
    """The file, or just its header."""
    try:
        if path.suffix.lower() == ".edf":
            sniff_edf(path)
        return mne.io.read_raw(path, preload=preload, verbose="error")
    except DamagedFile as error:
        raise InputError(f"{error.args[0]}. Copy or export it again.") from error
    except MemoryError:
        raise
    except Exception as error:  # The parsers raise many types on bad bytes.
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"{path} can't be read as a continuous recording ({reason}). Give a whole EDF, BDF, "
            "BrainVision (.vhdr), EEGLAB (.set) or FIF file."
        ) from error


def cap_of(raw: mne.io.BaseRaw, source: Path) -> Cap:
    """The file's scalp electrodes: by their 10-05 names, or else by the positions that it gives."""
    eeg = [raw.info["chs"][i] for i in mne.pick_types(raw.info, eeg=True, exclude=())]
    if not eeg:
        raise InputError(
            f"{source} has no EEG channels, only {', '.join(raw.ch_names)}. Mark them as EEG."
        )
    # EDF calls every channel EEG, so names or positions must pick out the electrodes. A few
    # matches among many channels are chance, as with C3 in BioSemi's A1 to D32.
    standard = {name.upper(): name for name in standard_points()}
    keys = [channel_key(channel["ch_name"]) for channel in eeg]
    if len(named := [standard[key] for key in keys if key in standard]) * 2 >= len(eeg):
        return Cap.standard(list(dict.fromkeys(named)))
    placed = {c["ch_name"]: c["loc"][:3] for c in eeg if np.nan_to_num(c["loc"][:3]).any()}
    if len(placed) * 2 >= len(eeg):
        return Cap.measured(list(placed), np.array(list(placed.values())))
    return Cap(tuple(channel["ch_name"] for channel in eeg), None, False)
