"""What `stage.sh` puts in an image. Equal files there are what an equal measurement needs."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.enclave import calls
from fides_bft.enclave.committee import VertexHeader
from tests.attest.support import REPO, every_platform

STAGE = "deploy/enclave/stage.sh"


def stage(clone, folder, *platform):
    """Each file's bytes and time. `true` takes the place of pip."""
    environment = {"PATH": os.environ["PATH"], "PYTHON": "true"}
    command = [clone / STAGE, folder, *platform]
    subprocess.run(command, env=environment, check=True, capture_output=True, timeout=60)
    files = filter(Path.is_file, folder.rglob("*"))
    return {str(f.relative_to(folder)): (f.read_bytes(), f.stat().st_mtime) for f in files}


@pytest.fixture
def package(tmp_path):
    """In a copy of the clone, at `tmp_path`."""
    shutil.copytree(REPO / "deploy", tmp_path / "deploy")
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(REPO / "src/fides_bft", tmp_path / "src/fides_bft", ignore=ignore)


def doubled(path):
    """Doubles every constant in a file, and names them."""
    constant, text = re.compile(r"^([A-Z_]+) = ", re.M), path.read_text()
    path.write_text(constant.sub(r"\1 = 2 * ", text))
    return constant.findall(text)


def test_only_the_enclaves_own_limits_change_its_image(package, tmp_path):
    before = stage(tmp_path, tmp_path / "before")
    others = [path for path in (package / "limits").iterdir() if path.stem != "enclave"]
    names = {name for path in others for name in doubled(path)}
    assert {"HTTP_CONNECTIONS", "FRAME_BYTES", "STRANGERS"} <= names
    assert stage(tmp_path, tmp_path / "tuned") == before
    doubled(package / "limits/enclave.py")
    assert stage(tmp_path, tmp_path / "changed") != before


def test_nor_does_a_new_error_a_new_public_name_or_another_platform(package, tmp_path):
    before = stage(tmp_path, tmp_path / "before", "sgx")
    for name in ("errors", "__init__", "enclave/backends/snp", "enclave/backends/software"):
        with (package / f"{name}.py").open("a") as file:
            file.write('\n\nclass Newer(Exception):\n    """Of a later release."""\n')
    assert stage(tmp_path, tmp_path / "after", "sgx") == before


def test_each_staged_limit_is_used_there_and_is_the_hosts_too(tmp_path):
    code = b"".join(data for data, _ in stage(REPO, tmp_path / "staged").values()).decode()
    names = set(filter(str.isupper, vars(limits.enclave)))
    assert names - set(re.findall(r"limits\.(\w+)", code)) == {"MIB"}
    assert all(getattr(limits, name) == getattr(limits.enclave, name) for name in names)


def test_the_largest_messages_fit_in_the_enclaves_frames():
    most, key, document = limits.MEMBERS, bytes(32), bytes(limits.EVIDENCE_BYTES)
    header = VertexHeader(2**62, 2**62, most - 1, bytes(most // 8), key, key, most - 1, bytes(64))
    for message in (
        calls.Evidence("snp", document, document),
        calls.SignVertex(2**62, (header,) * most, key),
        calls.Enter(key, 2**62, (key,) * most, (key,) * most, "mc", bytes(calls.BOX_BYTES * most)),
    ):
        assert len(codec.encode(message)) <= limits.ENCLAVE_FRAME_BYTES


@every_platform
def test_the_staged_code_is_exactly_what_the_enclave_imports(tmp_path, platform):
    staged = tmp_path / "staged"
    files = stage(REPO, staged, platform)
    for library in ("blake3", "msgspec", "nacl", "_cffi_backend*"):
        for path in Path(sysconfig.get_path("platlib")).glob(library):
            (staged / path.name).symlink_to(path)
    code = f"""
import sys
from fides_bft.enclave.__main__ import Path, backend_named
backend_named({platform!r}, Path())
print(*(module.__file__ for name, module in sys.modules.items() if name.startswith("fides_bft")))
"""
    command = [sys.executable, "-S", "-P", "-B", "-c", code]
    loaded = subprocess.check_output(command, env={"PYTHONPATH": str(staged)}, timeout=60)
    assert set(loaded.decode().split()) == {str(staged / name) for name in files}


def test_an_unknown_platform_stages_nothing(tmp_path):
    with pytest.raises(subprocess.CalledProcessError) as caught:
        stage(REPO, tmp_path / "staged", "sev")
    assert b"no platform 'sev'" in caught.value.stderr and not (tmp_path / "staged").exists()
