"""The command line. Commands import their work late, so that --help is instant."""

import sys

from diprober.shadowing import check_packages

try:
    check_packages()
except ImportError as error:
    sys.exit(f"error: {error}")
