"""The command line. JAX is imported only once there is work to do."""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from jaxmar.cli.arguments import in_flags, parser

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    if arguments is None:
        # Imports and tracing make millions of objects that last, so collecting is time lost. A
        # caller in Python needs the last collection, which closes its files.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        importlib.import_module(f"jaxmar.cli.{options.command}").run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError) as error:
        print(
            f"jaxmar: {in_flags(' '.join(str(error).split()) or 'Out of memory.')}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
