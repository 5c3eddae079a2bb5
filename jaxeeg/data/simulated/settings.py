"""What to simulate, and the cache of what has been."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from pkgutil import resolve_name

from jaxeeg.data.dataset import Dataset
from jaxeeg.errors import InputError
from jaxeeg.files import atomic_folder, digest, lock_for

_REVISION = 1
"""Part of the cache key. Raise it when the same settings give different files."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What to simulate.

    Attributes:
        subjects: How many subjects, at most as many as the paper has.
        seconds: For KUL, the length of each of the 8 main trials. Otherwise, a subject's time per
            class, or for PhyAAt in all.
        attention: From 0 (the label leaves no trace) to 1 (a class's rhythms are silent in the
            others).
        fingerprint: The strength of each trial's own rhythms; 0 for none.
        seed: The same seed gives the same files.

    Example:
        >>> import jaxeeg
        >>> jaxeeg.Simulation(subjects=2, attention=0)
        Simulation(subjects=2, seconds=6.0, attention=0, fingerprint=1.0, seed=0)
    """

    subjects: int = 1
    """How many subjects, at most as many as the paper has."""
    seconds: float = 6.0
    """For KUL, the length of each of the 8 main trials. Otherwise, a subject's time per class,
    or for PhyAAt in all."""
    attention: float = 0.7
    """From 0 (the label leaves no trace) to 1 (a class's rhythms are silent in the others)."""
    fingerprint: float = 1.0
    """The strength of each trial's own rhythms; 0 for none."""
    seed: int = 0
    """The same seed gives the same files."""


def check(simulation: Simulation, max_subjects: int) -> None:
    """Refuse a setting that is out of its range."""
    limits = {
        "subjects": (1, max_subjects),
        "seconds": (1, 3600),
        "attention": (0, 1),
        "fingerprint": (0, 100),
        "seed": (0, 2**32 - 1),
    }
    for name, (low, high) in limits.items():
        if not low <= (value := getattr(simulation, name)) <= high:
            raise InputError(f"simulation.{name} must be from {low} to {high}; got {value}.")


Simulator = Callable[[Path, Simulation], None]
"""Writes a dataset's files into an empty folder."""


def simulated_folder(cache: Path, simulate: Simulator, simulation: Simulation) -> Path:
    """A folder with this simulation's files, made once."""
    name = simulate.__name__.removesuffix("_eeg")  # Its folder may gain speech.
    folder = cache / "simulated" / f"{name}-{digest(_REVISION, asdict(simulation))}"
    with lock_for(folder):
        if not folder.exists():
            with atomic_folder(folder) as partial:
                simulate(partial, simulation)
    return folder


def simulate_speech(dataset: Dataset, folder: Path, simulation: Simulation) -> None:
    """Add the dataset's speech to a `simulated_folder`, unless that has it already."""
    if dataset.audio_origin and dataset.audio_origin.simulator:
        with lock_for(folder):
            resolve_name(dataset.audio_origin.simulator)(folder, simulation)
