import jax
import pytest

from tests.training.bench import Bench

NEED_REAL_CODE = ("test_step.py", "test_waking.py")
"""These hold the compiled programs themselves to their memory and to the bit."""


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


@pytest.fixture(autouse=True)
def unoptimised(request):
    """The tiny networks here spend their time in the compiler, and not in their steps."""
    is_quick = request.path.name not in NEED_REAL_CODE and "slow" not in request.keywords
    jax.config.update("jax_disable_most_optimizations", is_quick)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
