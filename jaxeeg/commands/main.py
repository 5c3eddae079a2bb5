"""The ``jaxeeg`` command."""

import sys
from collections.abc import Sequence
from importlib import import_module

import jaxeeg

_COMMANDS = {
    "inspect": "Describe recordings, and any problems with them.",
    "evaluate": "Cross-validate models on a manifest's recordings.",
    "report": "Rebuild a run's report, or compare several runs.",
    "train": "Fit one model to all of a manifest, and save it as a decoder.",
    "predict": "Decode recordings with a saved decoder.",
    "import-asad": "Make a decoder from a PyTorch checkpoint of ASAD-DenseNet's authors.",
}


def main(args: Sequence[str] | None = None) -> int:
    """Returns the exit status. Only the chosen command's libraries are imported."""
    name, *rest = list(sys.argv[1:] if args is None else args) or ["--help"]
    if name in _COMMANDS:
        return import_module(f"jaxeeg.commands.{name.replace('-', '_')}").main(rest)
    if name == "--version":
        print(f"jaxeeg {jaxeeg.__version__}")
        return 0
    if name in ("-h", "--help"):
        lines = (f"  {command:12} {purpose}" for command, purpose in _COMMANDS.items())
        print("usage: jaxeeg COMMAND [--help]", "", *lines, sep="\n")
        return 0
    print(
        f"Error: the command must be one of {', '.join(_COMMANDS)}; got {name!r}.", file=sys.stderr
    )
    return 2
