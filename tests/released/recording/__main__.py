import lzma
from unittest.mock import patch

from msgspec import msgpack

from fides_bft.base import crypto
from tests.released import catalogue, golden, probes, release, replay
from tests.released.recording import samples, scenarios

release.assert_imported()

golden.write("formats.txt", "Every type that is sent or stored.", samples.sections())

inputs = scenarios.everything()
replay.INPUTS.write_bytes(lzma.compress(msgpack.encode(inputs)))

with patch.object(crypto, "digest", wraps=crypto.digest) as spy:
    made = {probe.__name__: [(n, data.hex()) for n, data in probe()] for probe in probes.PROBES}
    told = {}
    for name, scenario in inputs.items():
        told |= replay.transcript(name, scenario)
    used = {call.args[0] for call in spy.call_args_list}

assert used <= catalogue.purposes()
bare = {purpose: crypto.digest(purpose, 1, b"2").hex() for purpose in sorted(catalogue.purposes())}
golden.write("digests.txt", "Digests, frames and files.", {"purposes": bare.items(), **made})
golden.write("transcript.txt", "What protocol version 1 makes of transcript.xz.", told)
print("Neither a probe nor the transcript uses:", ", ".join(sorted(bare.keys() - used)))
