"""A replica of a local cluster: `python -m fides_bft.server FOLDER LOG-FORMAT`.

It ends when its standard input closes, so it cannot outlive its parent. Unlike `fides start` it
loads no command-line library, which would add half as much again to its start-up.
"""

import sys
from pathlib import Path

from fides_bft.base import exits
from fides_bft.server.run import run_replica

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with exits.reporting_errors():
        run_replica(Path(sys.argv[1]), log_format=sys.argv[2], is_supervised=True)
