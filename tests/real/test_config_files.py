"""Settings and keys as people save, paste and mistype them."""

import re
import shutil

import pytest
from msgspec.structs import replace

from fides_bft import ConfigError, limits
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.membership.epoch import EpochStart
from tests.real.support import error_of


@pytest.fixture
def home(stopped, tmp_path):
    return shutil.copytree(stopped / "replica-0", tmp_path / "replica-0")


def contents(home):
    folder = ReplicaFolder.load(home)
    return folder.cluster, folder.settings, folder.identity.secret


def edit(path, pattern, new):
    text, count = re.subn(pattern, new, path.read_text(), count=1, flags=re.MULTILINE)
    assert count == 1
    path.write_text(text)


@pytest.mark.parametrize(
    "save",
    [
        pytest.param(lambda text: text.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(lambda text: text.encode("utf-16"), id="UTF-16"),
        pytest.param(lambda text: text.encode("utf-16-be"), id="UTF-16 with no mark"),
        pytest.param(lambda text: text.replace("\n", "\r\n").encode(), id="CRLF"),
        pytest.param(lambda text: text.replace("\n", "\r").encode(), id="CR"),
        pytest.param(lambda text: text.replace("\n", "  \n\n").rstrip("\n").encode(), id="spaces"),
    ],
)
def test_files_read_the_same_however_an_editor_saved_them(home, save):
    before = contents(home)
    for name in ("cluster.toml", "replica.toml", "identity.key"):
        (home / name).write_bytes(save((home / name).read_text()))
    assert contents(home) == before


@pytest.mark.parametrize(
    ("name", "pattern", "new", "cause"),
    [
        ("cluster.toml", r"(?s).+", "", "is empty"),
        ("cluster.toml", r"\A", "```toml\n", r"line 1, column 1\), which is '`'"),
        ("cluster.toml", r"format = ", "format =\xa0", r"line 2, .* no-break space"),
        ("cluster.toml", r'app = "kv"', "app = “kv”", r"line 4, .* left double quotation mark"),
        ("cluster.toml", r"format = 2", "format = 99", "upgrade Fides"),
        ("cluster.toml", r"protocol = 2", "protocol = 3", "runs protocol version 3, .*upgrade it"),
        ("cluster.toml", r"format = 2", 'format = "2"', "write `format = 2`"),
        ("cluster.toml", r"format = 2", "", "`format` is missing"),
        ("cluster.toml", r'"disk"', '"memory"', "Only addresses may be edited"),
        ("cluster.toml", r'"admin"', '"root"', r"role.*Only addresses may be edited"),
        ("cluster.toml", r'"replica-1"', '"réplique"', r"name.*Only addresses may be edited"),
        ("cluster.toml", r"^address", "adress", "unknown field `adress`"),
        ("cluster.toml", r"^address.*", "", "`address` of replica-0 is missing"),
        ("cluster.toml", r':\d+"', '"', "`address` of replica-0: .* write HOST:PORT"),
        ("cluster.toml", r':\d+"', ':70000"', "`address` of replica-0: .* write HOST:PORT"),
        ("cluster.toml", r'(?s)address = (".*?")(.*?)address = ".*?"',
            r"address = \1\2address = \1", "replica-1: .* is another member's"),
        ("replica.toml", r"\Z", 'listen = "7400"', "`listen`: .* write HOST:PORT"),
        ("replica.toml", r"\Z", "listen = 7400", r"Expected `str.*listen"),
        ("replica.toml", r"\Z", 'Listen = "127.0.0.1:7400"', "unknown field `Listen`"),
        ("identity.key", r"(?s).+", "", "is empty"),
        ("identity.key", r".$", "", "not a Fides key file"),
    ],
)  # fmt: skip
def test_a_mistake_is_refused_with_its_file_and_its_cause(home, name, pattern, new, cause):
    edit(home / name, pattern, new)
    with pytest.raises(ConfigError, match=f"{re.escape(str(home / name))}.*{cause}"):
        contents(home)


@pytest.mark.parametrize(
    ("comment", "encoding"), [("café's", "cp1252"), ('"Привет', "cp1251"), ("日本表", "shift_jis")]
)
def test_a_comment_may_be_in_any_code_page(home, caplog, comment, encoding):
    before = contents(home)
    for name in ("cluster.toml", "replica.toml"):
        text = (home / name).read_text().replace("\n", f" # {comment}\r\n")
        (home / name).write_bytes(text.encode(encoding))
    assert contents(home) == before
    assert not caplog.text


def test_a_setting_in_the_western_code_page_is_read_with_a_warning(home, caplog):
    path = home / "replica.toml"
    text = path.read_text()
    path.write_bytes(f'{text}app_path = "#1/café"\n'.encode("cp1252"))
    assert ReplicaFolder.load(home).settings.app_path == "#1/café"
    assert f"line {len(text.splitlines()) + 1}: read as Windows-1252" in caplog.text


def test_a_setting_in_another_code_page_is_refused_with_its_line(home):
    path = home / "replica.toml"
    text = path.read_text()
    path.write_bytes(f'{text}app_path = "Привет"\n'.encode("cp1251"))
    line = len(text.splitlines()) + 1
    with pytest.raises(ConfigError, match=rf"line {line}: unknown encoding\. Save it as UTF-8"):
        contents(home)


def test_a_huge_file_is_refused_with_the_limit(home):
    (home / "cluster.toml").write_bytes(b"#" * (limits.CONFIG_BYTES + 1))
    with pytest.raises(ConfigError, match=f"over the limit of {limits.CONFIG_BYTES}"):
        contents(home)


def test_the_commands_report_a_mistake_briefly(stopped, tmp_path):
    folder = shutil.copytree(stopped, tmp_path / "cluster")
    for index in range(3):
        edit(folder / f"replica-{index}/replica.toml", r"\Z", "listen = ")
    assert "replica-1/replica.toml" in error_of("start", folder / "replica-1")
    assert "replica-0/replica.toml" in error_of("up", folder)
    edit(folder / "cluster.toml", '"disk"', "disk")
    for arguments in [("up", folder), ("status", "--cluster", folder)]:
        assert "cluster.toml: Invalid value (at line 5" in error_of(*arguments)


def test_a_key_given_in_place_of_a_cluster_is_not_shown(stopped):
    key = stopped / "client.key"
    assert key.read_text().split()[-1][:8] not in error_of("status", "--cluster", key)


def test_a_replica_can_load_what_it_writes_after_two_changes_that_bring_one_address(home):
    folder = ReplicaFolder.load(home)
    epoch, taken = folder.cluster.epoch, str(folder.cluster.addresses[0])
    newcomer = replace(epoch.members[0], name="new", key=bytes(32), enclave_key=bytes(32))
    opening = EpochStart(epoch.cluster, 1, epoch.digest, 5, bytes(32), addresses=(("new", taken),))
    folder.move_on([replace(epoch, members=(*epoch.members, newcomer), opening=opening)])
    assert ReplicaFolder.load(home).cluster == folder.cluster
