"""The manual: its examples run, its links and paths lead somewhere, and it names every command.

A comment before a fenced block says what to do with it: `run`, `file NAME`, or `output` for what
the block before must print. A page's blocks share one folder and one shell.
"""

import fnmatch
import os
import re
import shlex
import socket
import sys
from pathlib import Path

import pytest

import fides_bft
from fides_bft import cli, kv
from tests.real.support import PATIENCE_S, ROOT, Background, reserve_ports

PAGES = [
    page
    for pattern in ("*.md", "docs/*.md", "examples/*.md")
    for page in sorted(ROOT.glob(pattern))
]
FIXED_PORTS = {"fides gateway": [7479, 7480], "--metrics": [9400]}
PACKAGE = ROOT / "src" / "fides_bft"
TREES = "src", "tests", "bench", "soak", "spec", "deploy", "docs", "examples"
_BLOCK = re.compile(r"^<!-- (run|output|file \S+) -->\n```(\w*)\n(.*?)^```$", re.S | re.M)


def name_of(page):
    return str(page.relative_to(ROOT))


def on_reserved_ports(text):
    """With the replicas that a page puts on the ports 7401 to 7409 moved out of others' way."""
    first = reserve_ports()
    return re.sub(r"(?<=127\.0\.0\.1:)740([1-9])\b", lambda m: str(first + int(m[1]) - 1), text)


def script_for(text, scratch):
    """The page as one shell script, and the output that each of some files must then hold."""
    lines, expected = ["trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"], {}
    for index, (marker, language, body) in enumerate(_BLOCK.findall(text)):
        source, output = scratch / f"{index}.{language}", scratch / f"{index}.out"
        source.write_text(body)
        if marker == "output":
            expected[scratch / f"{index - 1}.out"] = body
        elif marker == "run":
            runner = {"sh": ".", "python": "PYTHONPATH=.:${PYTHONPATH-} python"}[language]
            lines.append(f"{runner} {shlex.quote(str(source))} > {shlex.quote(str(output))}")
        else:
            lines.append(f"cp {shlex.quote(str(source))} {marker.split()[1]}")
    return "\n".join(lines), expected


@pytest.mark.parametrize("page", [p for p in PAGES if "<!-- run -->" in p.read_text()], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch):
    text, work = on_reserved_ports(page.read_text()), tmp_path / "work"
    assert len(_BLOCK.findall(text)) == len(re.findall(r"^<!-- (run|output|file)", text, re.M))
    code = "".join(body for _, _, body in _BLOCK.findall(text))
    for port in (port for word, ports in FIXED_PORTS.items() if word in code for port in ports):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            pytest.skip(f"the examples would reach whatever listens on port {port}")
    for name in [name for name in os.environ if name.startswith("FIDES_")]:
        monkeypatch.delenv(name)
    work.mkdir()
    script, expected = script_for(text, tmp_path)
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with Background("-exc", script, program=["bash"], env=env, cwd=work) as shell:
        assert shell.wait(3 * PATIENCE_S) == 0
    for output, wanted in expected.items():
        assert output.read_text().strip() == wanted.strip()


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def is_source(path):
    """As against a file of a cluster's, such as `data/store` or `enclave/sealed`."""
    first = path.partition("/")[0]
    return (
        path.endswith((".py", ".sh", ".tla", ".md"))
        or ("/" in path and first in (*TREES, PACKAGE.name))
        or (path.endswith("/") and first in [each.name for each in PACKAGE.iterdir()])
    )


@pytest.fixture(scope="module")
def sources():
    """Each file and folder, by every ending of its path, since a page may leave out the start."""
    paths = [*ROOT.glob("*.md"), *(path for tree in TREES for path in (ROOT / tree).rglob("*"))]
    # A package that was moved leaves its bytecode behind, and so its folder.
    files = [p.relative_to(ROOT).parts for p in paths if p.is_file() and p.suffix != ".pyc"]
    return {"/".join(f[i:j]) for f in files for j in range(len(f) + 1) for i in range(j)}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_source_paths_exist(page, sources):
    text = page.read_text()
    own = re.findall(r"^<!-- file (\S+) -->", text, re.M)
    quoted = re.findall(r"`([^`]+)`", re.sub(r"^ *```.*?^ *```", "", text, flags=re.S | re.M))
    words = {word.partition(":")[0] for each in quoted for word in each.split()}
    paths = [word for word in sorted(words) if is_source(word) and word not in own]
    assert [path for path in paths if not fnmatch.filter(sources, path.rstrip("/"))] == []


def test_the_manual_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    app = cli.app_for("")
    commands = [each.name for each in app.registered_commands + app.registered_groups]
    methods = [name for name in dir(kv.Client) if not name.startswith("_")]
    assert [name for name in commands + methods if f"`{name}" not in reference] == []
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in fides_bft.__all__ + kv.__all__ if name not in manual] == []
