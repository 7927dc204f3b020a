import lzma
from pathlib import Path
from unittest.mock import patch

from msgspec import msgpack

from fides_bft.base import crypto
from fides_bft.lab.harness.command import run_command
from tests.released import catalogue, golden, probes, replay
from tests.released.recording import samples, scenarios


def record(folder: Path):
    """Write the pinned values to a new folder."""
    folder.mkdir()
    golden.write(folder / "formats.txt", "Every type that is sent or stored.", samples.sections())

    inputs = scenarios.everything()
    (folder / replay.INPUTS.name).write_bytes(lzma.compress(msgpack.encode(inputs)))

    with patch.object(crypto, "digest", wraps=crypto.digest) as spy:
        made = {probe.__name__: [(n, data.hex()) for n, data in probe()] for probe in probes.PROBES}
        told = {}
        for name, scenario in inputs.items():
            told |= replay.transcript(name, scenario)
        used = {call.args[0] for call in spy.call_args_list}

    assert used <= catalogue.purposes()
    bare = {
        purpose: crypto.digest(purpose, 1, b"2").hex() for purpose in sorted(catalogue.purposes())
    }
    golden.write(
        folder / "digests.txt", "Digests, frames and files.", {"purposes": bare.items(), **made}
    )
    golden.write(folder / "transcript.txt", "What protocol version 1 makes of transcript.xz.", told)
    print("Neither a probe nor the transcript uses:", ", ".join(sorted(bare.keys() - used)))


if __name__ == "__main__":
    run_command(record, FileExistsError)
