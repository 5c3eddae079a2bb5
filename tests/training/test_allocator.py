import platform
import subprocess
import sys
from unittest.mock import Mock

import pytest

from jaxeeg.training import allocator
from tests.helpers import ROOT

SCRIPT = """
import resource, time, psutil
from jaxeeg.training.allocator import keep_freed_memory

def faults():
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt

def grown():
    return psutil.Process().memory_info().rss - at_start

keep_freed_memory()
size, at_start = 2**29, psutil.Process().memory_info().rss
block, at_its_edge = b"1" * size, b"1" * 2**25
time.sleep(0.5)
before = faults()
del block
block = b"2" * size
assert faults() - before < size // resource.getpagesize() // 2, "the block was faulted in again"

del block
block = b"3" * (size + 2**20)
while grown() > 1.5 * size:
    time.sleep(0.01)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the heap is only tuned under glibc")
def test_a_freed_block_is_reused_and_a_stranded_one_is_given_back():
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, check=True, timeout=300)


@pytest.mark.parametrize(
    ("platforms", "choice", "is_tuned"),
    [("cpu", "", True), ("cuda,cpu", "", False), ("cpu", "system", False)],
)
def test_the_heap_is_left_alone_on_an_accelerator_or_when_asked(
    monkeypatch, platforms, choice, is_tuned
):
    monkeypatch.setenv("JAXEEG_ALLOCATOR", choice)
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2"))
    monkeypatch.setattr(allocator, "jax", Mock(config=Mock(values={"jax_platforms": platforms})))
    for library in ("ctypes", "threading"):
        monkeypatch.setattr(allocator, library, Mock())
    allocator.keep_freed_memory.__wrapped__()
    assert allocator.ctypes.CDLL.called == allocator.threading.Thread.called == is_tuned
