"""The `nmpc-mads` command."""

import os
import signal
import sys

from . import _native
from ._running import command_path


def main() -> int:
    """Run the command line, and return its exit code."""
    # The command has its own ways with Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.main(sys.argv[1:], command_path(), os.path.dirname(_native.__file__))


if __name__ == "__main__":
    sys.exit(main())
