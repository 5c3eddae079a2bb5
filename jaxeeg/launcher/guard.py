"""How every command ends: with an exit status and at most one message, never a traceback."""

import errno
import os
import sys
from collections.abc import Callable

from jaxeeg.errors import FoldFailed, InputError, Interrupted
from jaxeeg.launcher.screen import Screen
from jaxeeg.training.interrupts import Interrupts

RESUMES = " Finished folds and checkpoints are kept: run the same command to go on."


def guarded(body: Callable[[Screen, Interrupts], int], screen: Screen, then: str = "") -> int:
    """Returns 0 for success, 1 if a fit failed, 2 for bad input or a failure of the machine, and
    128 plus the signal's number after SIGTERM or Ctrl-C. ``then`` says how to go on.
    """
    status = 2
    try:
        with screen.showing_log(), Interrupts().installed() as interrupts:
            return body(screen, interrupts)
    except Interrupted as stop:
        print(f"Stopped.{then}", file=sys.stderr)
        return 128 + stop.signal_number
    except BrokenPipeError:  # The reader, such as head, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except InputError as error:
        message = str(error)
    except FoldFailed as error:
        message, status = str(error), 1
    except MemoryError:
        message = "Out of memory on the host."
        message += f" Use fewer --subjects, or leave out --pooled.{then}" * bool(then)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        message = f"{error.strerror or error}{where}."
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message += " Free some space on the disk of --out or --cache."
        message += then
    print(f"Error: {message}", file=sys.stderr)
    return status
