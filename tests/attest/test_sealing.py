"""Sealed keys across a change of firmware, on a stand-in for an SEV-SNP machine."""

import pytest

from fides_bft.enclave import vault
from fides_bft.enclave.calls import Claim
from fides_bft.errors import EnclaveRefused
from tests.attest import standins
from tests.attest.support import DATA


@pytest.fixture
def boot(root, tmp_path):
    def boot(**firmware):
        backend = standins.backend(root, "snp", home=tmp_path, **firmware)
        claim = Claim(bytes(32), True, bytes(64))
        return backend, vault.keys_for(claim, tmp_path, backend.sealing_key)

    return boot


def test_keys_outlast_an_update_but_older_firmware_cannot_open_them(boot):
    _, keys = boot(microcode=200)
    assert boot(microcode=201)[1] == keys
    with pytest.raises(EnclaveRefused, match=r"older than the TCB in .*sealing\.tcb"):
        boot(microcode=199)


def test_an_update_that_can_still_be_undone_is_not_sealed_to(boot):
    _, keys = boot(microcode=201, launch_microcode=200)
    assert boot(microcode=200)[1] == keys


def test_new_firmware_does_not_vouch_for_keys_that_old_firmware_could_read(boot):
    assert boot(microcode=200)[0].evidence(DATA)
    assert boot(microcode=200)[0].evidence(DATA)
    with pytest.raises(EnclaveRefused, match="sealed under other firmware"):
        boot(microcode=201)[0].evidence(DATA)


def test_nor_for_new_keys_if_the_host_chose_their_tcb(boot, tmp_path):
    (tmp_path / "sealing.tcb").write_bytes(bytes(8))
    backend, _ = boot()
    (tmp_path / "sealing.tcb").unlink()
    with pytest.raises(EnclaveRefused, match="sealed under other firmware"):
        backend.evidence(DATA)


@pytest.mark.parametrize("size", [0, 7, 9])
def test_a_damaged_tcb_is_named(boot, tmp_path, size):
    (tmp_path / "sealing.tcb").write_bytes(bytes(size))
    with pytest.raises(EnclaveRefused, match=r"sealing\.tcb: it is damaged"):
        boot()
