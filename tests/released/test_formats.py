"""Every message, record, digest and file is byte for byte what the release made of it."""

import msgspec
import pytest

from fides_bft.base import codec, crypto
from tests.released import catalogue, golden, probes

# What the release does not know. It drops a link that carries such a message.
ADDED_TAGS = {
    "FetchPage",
    "ApproveUpgrade",
    "EpochReply",
    "GetDetails",
    "Details",
    "RecoveryStatus",
    "Sequenced",
    "Upgrade",
    "UpgradeVote",
}
ADDED_PURPOSES = {"prepare", "upgrade"}


FORMATS = golden.read("formats.txt")
DECODERS = FORMATS.pop("decoders")
DIGESTS = golden.read("digests.txt")


def differences(cls, lines):
    fields = catalogue.fields_of(cls, dict(lines).get("fields", "").split())
    for label, value in lines:
        if label == "fields":
            # A map leaves out a field that has its default, so it alone may gain some.
            may_grow = cls.__struct_config__.omit_defaults and not cls.__struct_config__.array_like
            if [name for name in fields if not may_grow or name in value.split()] != value.split():
                yield f"its fields are {', '.join(fields)}"
                return
        elif label.startswith("default "):
            field = fields[label.removeprefix("default ")]
            if field.required or codec.encode(field.default).hex() != value:
                yield f"the {label} is {field.default!r}"
        elif label == "bytes":
            try:
                again = codec.encode(codec.Decoder(cls).decode(bytes.fromhex(value))).hex()
            except msgspec.DecodeError as error:
                again = f"an error: {error}"
            if again != value:
                yield f"{value} comes back as {again}"


@pytest.mark.parametrize("key", FORMATS)
def test_a_released_type_keeps_its_bytes(key):
    if " of " in key:  # With no tag, any type that has those fields and bytes will do.
        names = set(key.split()[2:])
        alike = [c for c in catalogue.structs() if names <= catalogue.fields_of(c, names).keys()]
        found = {cls: list(differences(cls, FORMATS[key])) for cls in alike}
        assert [] in found.values(), found or "no type has these fields"
    else:
        tagged = [cls for cls in catalogue.structs() if catalogue.key_of(cls) == key]
        assert tagged, "no type has this tag"
        assert [each for cls in tagged for each in differences(cls, FORMATS[key])] == []


def test_every_message_spells_out_its_tag():
    tagged = [
        cls
        for cls in catalogue.structs()
        if issubclass(cls, codec.Message) or catalogue.tag_of(cls) is not None
    ]
    assert [cls for cls in tagged if not catalogue.has_explicit_tag(cls)] == []


def test_no_two_in_a_union_share_a_tag():
    assert catalogue.unions()
    assert [keys for keys in catalogue.unions() if len(set(keys)) < len(keys)] == []


def test_messages_that_shared_a_link_or_a_file_still_do():
    for _, keys in DECODERS:
        assert any(taken >= set(keys.split(", ")) for taken in catalogue.decoders()), keys


def test_every_tag_is_released_or_listed_as_added():
    new = [cls for cls in catalogue.structs() if catalogue.key_of(cls) not in FORMATS]
    assert set(map(catalogue.tag_of, new)) - {None} == ADDED_TAGS


def test_every_purpose_is_released_or_listed_as_added_and_none_is_gone():
    released = dict(DIGESTS["purposes"])
    assert catalogue.purposes() == released.keys() | ADDED_PURPOSES
    assert {purpose: crypto.digest(purpose, 1, b"2").hex() for purpose in released} == released


@pytest.mark.parametrize("probe", probes.PROBES)
def test_digests_frames_and_files_are_the_releases(probe):
    assert {name: data.hex() for name, data in probe()} == dict(DIGESTS[probe.__name__])
