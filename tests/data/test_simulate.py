import shutil

import numpy as np
import pytest
import scipy.io
import scipy.signal

from jaxeeg import InputError, Simulation, simulate_kul
from jaxeeg.data.channels import BIOSEMI_64
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.simulated.kul_speech import add_speech
from jaxeeg.data.speech import SpeechFiles


def test_the_layout_is_kuls(kul):
    cells = scipy.io.loadmat(kul / "S1.mat")["trials"]
    assert (cells.shape, cells.dtype, cells[0, 0].shape) == ((1, 20), object, (1, 1))
    trials = scipy.io.loadmat(kul / "S1.mat", simplify_cells=True)["trials"]
    for experiment in (trials[:4], trials[4:8]):
        assert sorted(trial["attended_ear"] for trial in experiment) == list("LLRR")
    for trial in trials:
        attended = trial["stimuli"]["LR".index(trial["attended_ear"])]
        assert f"track{trial['attended_track']:.0f}" in attended


def test_the_seed_fixes_the_bytes_and_files_are_never_replaced(kul, tmp_path):
    simulate_kul(tmp_path, Simulation(seconds=6, attention=0.7))
    assert (tmp_path / "S1.mat").read_bytes() == (kul / "S1.mat").read_bytes()
    speech = list((tmp_path / "stimuli").iterdir())
    assert len(speech) == 9 and all(path.name.startswith("simulated_") for path in speech)
    assert all(path.read_bytes() == (kul / "stimuli" / path.name).read_bytes() for path in speech)
    with pytest.raises(InputError, match="exists"):
        simulate_kul(tmp_path, Simulation(seed=1))
    assert (tmp_path / "S1.mat").read_bytes() == (kul / "S1.mat").read_bytes()


@pytest.mark.parametrize(("attention", "low", "high"), [(0, -0.3, 0.3), (0.5, 1.5, 6)])
def test_alpha_follows_the_attended_side_over_a_pink_background(tmp_path, attention, low, high):
    simulate_kul(tmp_path, Simulation(seconds=30, attention=attention))
    recordings = list(KUL.read("S1", [tmp_path / "S1.mat"]))
    freqs, power = scipy.signal.welch(np.stack([r.signal for r in recordings]), 128, nperseg=128)
    alpha = np.log(power[..., 8:13].sum(-1))
    asymmetry = alpha[:, BIOSEMI_64.index("P3")] - alpha[:, BIOSEMI_64.index("P4")]
    is_left = np.array([r.trials[0].label for r in recordings]) == 1
    assert low < asymmetry[is_left].mean() - asymmetry[~is_left].mean() < high
    frontal = power[:, BIOSEMI_64.index("Fpz")].mean(0)
    assert -1.4 < np.polyfit(np.log(freqs[2:6]), np.log(frontal[2:6]), 1)[0] < -0.6


@pytest.mark.parametrize("attention", [0, 0.7])
def test_the_response_follows_both_talkers_by_their_share_of_attention(kul, tmp_path, attention):
    paths = [shutil.copy(kul / "S1.mat", tmp_path / "S1.mat")]
    add_speech(tmp_path, Simulation(attention=attention))
    speech, weights = SpeechFiles(audio := KUL.audio(tmp_path, "S1")), []
    pairs = zip(KUL.read_with_talkers("S1", paths, audio), KUL.read("S1", paths), strict=True)
    for heard, plain in pairs:
        response = (heard.signal - plain.signal)[BIOSEMI_64.index("C5")]
        envelopes = speech.of_trial(heard, heard.trials[0])
        # The response has its largest peak after 0.1 s, which is 13 samples.
        weights.append(np.corrcoef(response[13:], envelopes[:, :-13])[0, 1:])
    attended, other = np.abs(np.mean(weights, 0))
    assert attended > 0.4
    assert other / attended == pytest.approx((1 - attention) / (1 + attention), abs=0.1)
