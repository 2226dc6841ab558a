"""The ``pymc-microcluster`` command. Nothing here is public.

It stands beside the library because importing any part of that imports PyMC, which takes seconds,
and help or a mistyped flag should not wait for it. ``_arguments`` defines the flags, ``_messages``
words errors and warnings, and ``_commands`` calls the workflows.
"""

import os
import sys
from collections.abc import Sequence

from _pymc_microcluster_cli._arguments import build_parser
from _pymc_microcluster_cli._messages import describe_error, plain_warnings


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = build_parser().parse_args(arguments)
    try:
        from _pymc_microcluster_cli._commands import run

        with plain_warnings(options.flags):
            run(options)
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        print(f"\n{str(stop) or 'Stopped.'}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python flushes the output once more when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.traceback:
            raise
        print(f"Error: {describe_error(error, options.flags)}", file=sys.stderr)
        return 1
    return 0
