"""`python -m tests.real.standin ROOT PLATFORM IMAGE MODE FOLDER LISTEN`: an enclave's service, on
stand-in devices under the test root in ROOT. MODE is `debug` or `production`.
"""

import sys
from pathlib import Path

from fides_bft.enclave.__main__ import run
from tests.attest import standins

if __name__ == "__main__":
    root, platform, image, mode, folder, listen = sys.argv[1:]
    measurement = standins.measure(platform, image)
    backend = standins.backend(
        Path(root), platform, measurement, Path(folder), debug=mode == "debug"
    )
    run(backend, Path(folder), listen)
