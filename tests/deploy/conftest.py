import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.network import Network
from tests.deploy.recipes import DEPLOY


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """Stands in for the image's /opt/fides, since pip would need the network."""
    folder = tmp_path_factory.mktemp("installed")
    folder.chmod(0o755)
    (folder / "bin").mkdir()
    for program in (Path(sys.executable).with_name("fides"), DEPLOY / "fides-receive"):
        (folder / "bin" / program.name).symlink_to(program)
    return folder


@pytest.fixture
def network(tmp_path, installed):
    with Network(tmp_path, installed) as network:
        try:
            network.build()
            trial = network.machine("trial")
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", None) or error
            pytest.skip(f"needs root, iproute2, network namespaces and overlay mounts: {cause}")
        if not trial.succeeds("sh", "-c", "test -x /opt/fides/bin/fides && command -v curl"):
            pytest.skip("needs curl, and the command `fides` beside the interpreter")
        yield network
