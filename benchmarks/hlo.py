"""The kernels that a compiled GPU or TPU program launches, read from its HLO text."""

import re
from collections.abc import Iterator
from math import prod
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:.+\n)*?)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*)")
COLLECTIVES = re.compile(
    r"all[-_](?:reduce|gather|to)|collective[-_](?:permute|broadcast)|reduce[-_]scatter"
)
"""The ops that move data between devices, in HLO or StableHLO."""
_FREE = frozenset(
    ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all")
)
"""These only name memory."""


class Kernel(NamedTuple):
    """One instruction of a compiled program.

    Attributes:
        result: The type and shape of what it writes, such as ``f32[128,64]``.
        origin: The layer and the JAX operation that it came from.
        n_runs: How often it runs.
        cycles: The TPU compiler's estimate for all of those runs, or None if it gives none.
    """

    name: str
    result: str
    origin: str
    n_runs: int
    cycles: int | None

    @property
    def kind(self) -> str:
        """Its name without the numbers that tell it from others of its kind."""
        return self.name.partition(".")[0]

    @property
    def written_bytes(self) -> int:
        """By all of its runs."""
        return self.n_runs * _n_bytes(self.result)


class _Instruction(NamedTuple):
    name: str
    result: str
    opcode: str
    rest: str

    def attribute(self, name: str) -> str:
        return re.findall(rf"\b{name}=%([^\s,]+)", self.rest)[0]


class Program:
    """A program that loops over steps, as many as its arguments say."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, list[_Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            matches = map(_INSTRUCTION.match, body.splitlines())
            self._computations[name] = [_Instruction(*m.groups()) for m in matches if m]
            if is_entry:
                self._entry = name

    def step(self) -> list[Kernel]:
        """The kernels of one step. Loops within it count as often as they turn."""
        return list(self._kernels(self._step_loop().attribute("body"), 1))

    def outside_step(self) -> list[Kernel]:
        """The kernels that run once for each dispatch, before and after the steps."""
        return list(self._kernels(self._entry, 1, skip=self._step_loop()))

    def _step_loop(self) -> _Instruction:
        loops = (i for i in self._computations[self._entry] if i.opcode == "while")
        (loop,) = (loop for loop in loops if self._n_turns(loop) is None)
        return loop

    def _kernels(
        self, name: str, n_runs: int, skip: _Instruction | None = None
    ) -> Iterator[Kernel]:
        for instruction in self._computations[name]:
            opcode, rest = instruction.opcode, instruction.rest
            if opcode in _FREE or opcode.endswith("-done") or instruction is skip:
                continue
            if opcode == "while":
                if (n_turns := self._n_turns(instruction)) is None:
                    raise ValueError(f"{instruction.name} is a loop of unknown length.")
                yield from self._kernels(instruction.attribute("body"), n_runs * n_turns)
            elif opcode == "call":
                yield from self._kernels(instruction.attribute("to_apply"), n_runs)
            elif opcode == "conditional":  # The branches here do either some work or none.
                listed = re.findall(r"(?:branch_computations=\{|_computation=)([^=}]*)", rest)
                branches = re.findall(r"%([^\s,]+)", " ".join(listed))
                yield from max((list(self._kernels(b, n_runs)) for b in branches), key=len)
            else:
                cycles = re.search(r'"estimated_cycles":"(\d+)"', rest)
                origin = re.search(r'op_name="([^"]*)"', rest)
                result = re.sub(r"\{[^}]*\}|/\*.*?\*/", "", instruction.result)
                if opcode.endswith("-start"):  # It lists its source too, and only writes the copy.
                    result = min(re.findall(r"\w+\[[\d,]+\]", result), key=_n_bytes, default="")
                yield Kernel(
                    instruction.name,
                    result,
                    origin[1] if origin else opcode,
                    n_runs,
                    n_runs * int(cycles[1]) if cycles else None,
                )

    def _n_turns(self, loop: _Instruction) -> int | None:
        """The length of a loop that counts from zero to a constant, and otherwise None."""
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
            return int(known[1])
        condition = self._computations[loop.attribute("condition")]
        bounds = [
            i for i in condition if i.opcode == "constant" and i.result[1:].startswith("32[]")
        ]
        return int(bounds[0].rest.partition(")")[0]) if len(bounds) == 1 else None


def _n_bytes(result: str) -> int:
    """The size of an array or a tuple, such as ``(f32[8,2], pred[8])``."""
    arrays = re.findall(r"[a-z](\d*)\[([\d,]*)\]", result)
    return sum(
        int(bits or 8) // 8 * prod(map(int, re.findall(r"\d+", sides))) for bits, sides in arrays
    )
