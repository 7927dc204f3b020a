"""The project as a user installs it. Like `make test` itself, this needs pip to find packages."""

import os
import subprocess
import sys
import venv

import pytest

from tests.real.support import ROOT


@pytest.mark.timeout(600)
@pytest.mark.long
def test_the_demo_runs_from_a_wheel_in_a_fresh_environment(tmp_path):
    def run(*command):
        env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        result = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    pip, scripts = (sys.executable, "-m", "pip"), tmp_path / "venv" / "bin"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("fides_bft-*-py3-none-any.whl")
    venv.create(scripts.parent, symlinks=True)
    pins = "--constraint", ROOT / "constraints.txt"
    run(*pip, "--python", scripts / "python", "install", "--no-compile", *pins, wheel)

    assert "the three digests are equal" in " ".join(run(scripts / "fides", "demo").split())
    (installed,) = scripts.parent.glob("lib/*/site-packages/fides_bft")
    for name in ("py.typed", "gateway/page/page.html"):
        assert (installed / name).exists()
    run(scripts / "python", "-c", "import fides_bft.gateway.run, fides_bft.testing")
