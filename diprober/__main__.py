import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # `python -m` looks in the working folder first, where a user's estimator.py would hide our package.
    if sys.path[0] == os.getcwd():
        sys.path[:] = [*sys.path[1:], str(Path(__file__).parents[1])]

    from diprober.cli.main import main

    main()
