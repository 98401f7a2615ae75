"""The bmtrain command."""

import signal
import sys

from _blockmin import native


def main() -> int:
    # The program handles Ctrl-C itself, and Python would raise KeyboardInterrupt after it.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return native.run_command(["bmtrain", *sys.argv[1:]])
