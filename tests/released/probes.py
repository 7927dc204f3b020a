"""Digests, frames and files, made from fixed inputs by the functions that make them in service.

The release ran this to write `digests.txt`. If a function moves or is renamed, follow it here.
"""

import tempfile
from contextlib import closing
from pathlib import Path

from fides_bft.admin.ceremony import Entry
from fides_bft.base import codec, crypto, framing
from fides_bft.cluster import armour
from fides_bft.cluster.plan import Plan
from fides_bft.consensus.certified import acknowledgement
from fides_bft.consensus.coin import coin_message
from fides_bft.consensus.vertex import Body
from fides_bft.enclave import calls
from fides_bft.enclave.backends.sgx import Sgx
from fides_bft.enclave.backends.software import Software
from fides_bft.enclave.committee import VertexHeader, parents_digest
from fides_bft.enclave.core import Enclave, Keys
from fides_bft.membership import threshold
from fides_bft.membership.card import Card
from fides_bft.membership.chain import vote_statement
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.membership.seeding import Seeding
from fides_bft.net import handshake
from fides_bft.replica.null_enclave import NullEnclave
from fides_bft.replica.version1 import unanimous_recovery
from fides_bft.storage.dag_stores import file_owner
from fides_bft.storage.disk import RealDisk
from fides_bft.storage.record_files import RecordFiles
from fides_bft.storage.snapshot_file import SnapshotFile, SnapshotWriter, Trailer
from fides_bft.storage.wal import Wal
from fides_bft.wire.checkpoints import Certificate, Checkpoint, next_link
from fides_bft.wire.messages import Position
from fides_bft.wire.requests import Request, request_id
from tests.released import catalogue, golden

A, B, C, D = (bytes([byte]) * 32 for byte in b"abcd")
SIGNER = crypto.Signer(A)


def sample(cls):
    """The fullest value of this type in `formats.txt`."""
    for key, lines in golden.read("formats.txt").items():
        released = key.split()[2:]
        names = list(catalogue.fields_of(cls, released))
        is_its_own = key in (catalogue.key_of(cls), f"array of {' '.join(names)}") or (
            key.startswith("map of ") and set(released) <= set(names)
        )
        if is_its_own:
            data = next(value for label, value in lines if label == "bytes")
            return codec.Decoder(cls).decode(bytes.fromhex(data))
    raise LookupError(f"the release has no {catalogue.key_of(cls)}")


def statements():
    epoch, change = sample(Epoch), sample(ConfigChange)
    yield "acknowledgement", acknowledgement(A)
    yield "block", next_link(A, B)
    yield "body", sample(Body).digest()
    yield "card", sample(Card).signed_by(SIGNER, epoch.charter).signature
    yield "change", change.id
    yield "checkpoint", sample(Checkpoint).statement(epoch)
    yield "claim", calls.Greeting(A).statement(True)
    yield "coin", coin_message(epoch.committee, 7)
    yield "committee", epoch.committee.domain
    yield "dealing", sample(calls.Deal).statement(A, (B, C))
    yield "endorsement", vote_statement(A)
    yield "epoch", epoch.digest
    yield "evidence", sample(calls.Identity).report_data(A)
    yield "founder", sample(Entry).statement()
    yield "hello", handshake._statement(A, B, C, D[:16])
    yield "log owner", file_owner(B, SIGNER)
    yield "parents", parents_digest([A, B])
    yield "plan", sample(Plan).digest
    yield "request", sample(Request).statement(A)
    yield "request id", request_id(A, B + C)
    yield "vertex", epoch.committee.digest(sample(VertexHeader))
    yield "vertex key", NullEnclave(SIGNER).signer.key
    yield "vetted", unanimous_recovery._mark(epoch.members[0])


def enclave():
    draws = iter([C, D])
    enclave = Enclave(Keys(A, B, C, True), lambda _: next(draws), None)
    identity = enclave.identity
    dealing = enclave.answer(calls.Deal(A, (identity.box_key,)))
    yield "a dealing", codec.encode(dealing)
    keys = identity.signing_key, *(bytes([index]) * 32 for index in range(100))
    enclave.answer(calls.Enter(B, 1, keys, (dealing.commitment,), "mc,rac,rng", dealing.boxes[0]))
    yield "its coins", bytes(map(enclave.components.leader, range(16)))
    yield "its first stamp", codec.encode(enclave.answer(calls.SignVertex(0, (), D)))


def threshold_coin():
    secrets = A, B, C, D
    keys = tuple(map(threshold.public_key, secrets))
    yield "a key", keys[0]
    commitments, boxes, proof = threshold.contribute(A, B, keys, 1)
    assert threshold.is_contribution(B, keys, 1, commitments, boxes, proof)
    yield "a contribution's proof", proof
    shares = tuple(threshold.share(secret, C) for secret in secrets[:2])
    assert threshold.are_shares(C, keys[:2], shares)
    yield "a share", shares[0]
    yield "a toss", threshold.toss((0, 1), shares, boxes[:2]).to_bytes(32)
    yield "a dealer's purpose", Seeding(A, sample(Epoch), None)._purpose_for(B)


def files():
    yield "a frame", framing.frame(Position(7))
    yield "a card", armour.dumps("card", Position(7)).encode()
    with tempfile.TemporaryDirectory() as scratch:
        folder, disk = Path(scratch), RealDisk(Path(scratch))
        RecordFiles(disk, A).write({"slip": Position(7)})
        with closing(Wal(disk, A, B, 1024, 3)) as log:
            log.roll([b"opening"])
            log.append(b"record")
            log.sync()
        with closing(disk.open("snapshot")) as file:
            writer = SnapshotWriter(SnapshotFile(file, "", 16), {b"a": b"note"}, [b"a chunk"])
            writer.advance(float("inf"))
            checkpoint = Checkpoint(1, 2, 3, writer.size_bytes, writer.digest)
            writer.target.seal(Trailer(Certificate(checkpoint, b"\1", (A + B,)), sample(Epoch)))
        for name in disk.names():
            yield name, (folder / name).read_bytes().rstrip(b"\0")
        (folder / "sealing.key").write_bytes(A)
        yield "a software sealing key", Software(folder).sealing_key()
        (folder / "keys").mkdir()
        (folder / "keys" / "_sgx_mrenclave").write_bytes(A[:16])
        yield "an SGX sealing key", Sgx(folder).sealing_key()


PROBES = statements, enclave, threshold_coin, files
