"""Fast, leak-aware decoding of attention from EEG, in JAX.

The names in ``__all__``, the experiments' flags and the run folder are public. Submodules are not.
"""

from jaxeeg.data.simulated.kul import simulate_kul
from jaxeeg.data.simulated.settings import Simulation
from jaxeeg.errors import InputError
from jaxeeg.signal.gadf import gadf

__version__ = "0.1.0"
__all__ = ["InputError", "Simulation", "__version__", "gadf", "simulate_kul"]
