"""Evidence that is well signed under a test root, but wrong in one way."""

import math
import random
import sys
import time
from contextlib import suppress

import cbor2
import pytest
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.attest.endorsing import endorse
from fides_bft.attest.policy import REGISTERS, SOFTWARE, Build, Policy
from fides_bft.attest.verifying import verify
from fides_bft.enclave.calls import Evidence
from fides_bft.errors import ConfigError, EvidenceRefused
from tests.attest import pki, standins
from tests.attest.support import DATA, DAY_S, every_platform, flipped, refusal
from tests.fuzz.mutation import seeded, spoil_bytes

INTEL = ("sgx", "tdx")
FAULTS = [
    (standins.PLATFORMS, {"debug": True}, "debug: it runs in debug mode"),
    (("tdx", "snp"), {"migratable": True}, "migration:"),
    (("sgx", "tdx", "snp"), {"version": 9}, "version 9 is unknown"),
    (("sgx", "tdx", "snp"), {"list_days": -1}, "revocation: the revocation list of"),
    (INTEL, {"revoked": "PCK"}, "revocation: 'PCK' is revoked"),
    (INTEL, {"revoked": "Intel SGX PCK Processor CA"}, "Processor CA' is revoked"),
    (INTEL, {"revoked": "TCB signer"}, "revocation: 'TCB signer' is revoked"),
    (INTEL, {"statement_days": -1}, "endorsements: the TCB info expired"),
    (INTEL, {"status": "OutOfDate"}, "patch level: the machine is OutOfDate"),
    (INTEL, {"status": "Revoked"}, "Revoked"),
    (INTEL, {"qe_signer": b"X" * 32}, "QE MRSIGNER mismatch"),
    (["nitro"], {"algorithm": -7}, "format: the signature algorithm is unknown"),
    (["nitro"], {"overrides": {"digest": "SHA256"}}, "$.digest"),
    (["nitro"], {"overrides": {"pcrs": {0: b"0" * 48}}}, "PCR2 is missing"),
    (["nitro"], {"overrides": {"cabundle": []}}, "$.cabundle"),
    (["nitro"], {"overrides": {"nonce": bytes(513)}}, "$.nonce"),
    (["nitro"], {"overrides": {"more": cbor2.CBORTag(28, [])}}, "format:"),
    (["nitro"], {"overrides": {"user_data": None, "nonce": DATA}}, "report data:"),
    (["snp"], {"revoked": "SEV-Genoa"}, "revocation: 'SEV-Genoa' is revoked"),
    (["snp"], {"with_list": False}, "revocation: AMD's revocation list is missing"),
    (["snp"], {"host_certificates": False}, "endorsements: the VCEK of this chip"),
    (["snp"], {"vmpl": 1}, "VMPL: it is 1, and `vmpl` is 0"),
    (["snp"], {"vlek": True}, "not a VLEK"),
]


def made(root, platform, **traits):
    return standins.backend(root, platform, **traits).evidence(DATA)


def accepts(evidence, policy):
    return policy.admits(evidence.platform, verify(evidence, policy, DATA, time.time()))


@pytest.mark.parametrize(
    ("platform", "traits", "reason"), [(p, *rest) for some, *rest in FAULTS for p in some]
)
def test_a_fault_is_refused_with_its_reason(root, platform, traits, reason):
    assert reason in refusal(made(root, platform, **traits), standins.policy(root, platform))


@pytest.mark.parametrize(
    ("platform", "traits", "settings"),
    [
        ("sgx", {"status": "SWHardeningNeeded"}, {"tcb_statuses": ("SWHardeningNeeded",)}),
        ("tdx", {}, {"tcb_statuses": ("OutOfDate",)}),
        ("tdx", {"version": 5}, {}),
        ("sgx", {}, {"min_tcb_eval_data_number": 17}),
        ("tdx", {}, {"min_tcb_eval_data_number": 16}),
        ("snp", {"version": 2}, {"product": "Genoa"}),
        ("snp", {"turin": True}, {"product": "Turin"}),
        ("snp", {"with_list": False}, {"crl": "optional"}),
        ("snp", {"version": 2}, {"min_boot_loader": 3, "min_tee": 1, "min_snp": 8}),
        ("snp", {"version": 5, "turin": True}, {"min_fmc": 2, "min_boot_loader": 3, "min_snp": 8}),
    ],
)
def test_what_a_policy_allows_is_accepted(root, platform, traits, settings):
    assert accepts(made(root, platform, **traits), standins.policy(root, platform, **settings))


@every_platform
def test_time(root, platform):
    evidence, policy = made(root, platform), standins.policy(root, platform)
    assert "expired at" in refusal(evidence, policy, now_s=time.time() + 400 * DAY_S)
    for now_s in (time.time() - 3 * DAY_S, -1, math.nan):
        assert "is not valid before" in refusal(evidence, policy, now_s=now_s)


@every_platform
def test_every_register_is_compared(root, platform):
    evidence = made(root, platform)
    for place, register in enumerate(REGISTERS[platform]):
        parts = standins.measure(platform).split(":")
        parts[place] = parts[place][::-1]
        reason = refusal(evidence, standins.policy(root, platform, ":".join(parts)))
        assert reason.startswith(f"measurement: no build of the policy matches: {register} is")


@every_platform
def test_altered_report_data_breaks_the_signature(root, platform):
    evidence = made(root, platform)
    altered = replace(evidence, document=flipped(evidence.document, evidence.document.index(DATA)))
    reason = refusal(altered, standins.policy(root, platform), flipped(DATA, 0))
    assert reason.startswith("signature:")


@every_platform
def test_only_a_pinned_root_counts(root, tmp_path, platform):
    vendors = Policy((Build(platform, standins.measure(platform)),))
    for policy in (vendors, standins.policy(tmp_path, platform)):
        assert refusal(made(root, platform), policy).startswith("root:")


@every_platform
def test_a_chain_must_lead_to_the_root_that_it_shows(root, tmp_path, platform):
    forger = standins.machine(tmp_path, platform)
    forger.root = pki.root(root)
    if platform == "nitro":
        forger.chain[0] = forger.root
    reason = refusal(standins.on(forger).evidence(DATA), standins.policy(root, platform))
    assert reason.startswith("chain:") and "is not signed by 'Test root'" in reason


def test_only_authorities_issue_certificates(root):
    machine, policy = standins.machine(root, "nitro"), standins.policy(root, "nitro")
    top, zone, leaf = machine.chain
    deeper = zone.issue("Deeper", ca=True)
    odd = zone.issue("Odd", bits=384, extensions={"1.2.3": b"\5\0"}, critical=True)
    for tail, reason in (
        ([leaf, leaf.issue("Forged", bits=384)], "'Enclave' may not issue 'Forged'"),
        ([deeper, deeper.issue("Forged", bits=384)], "'Zone' may not issue 'Deeper'"),
        ([zone.issue("CA", ca=True, bits=384)], "'CA' is an authority, not a signer"),
        ([odd], "'Odd' has an unknown critical extension"),
    ):
        machine.chain = [top, zone, *tail]
        assert refusal(standins.on(machine).evidence(DATA), policy) == f"chain: {reason}"


@pytest.mark.parametrize("platform", INTEL)
def test_a_machine_cannot_vouch_for_its_own_patch_level(root, platform):
    machine = standins.machine(root, platform)
    machine.signer_chain = [machine.pck, machine.authority, machine.root]
    reason = refusal(standins.on(machine).evidence(DATA), standins.policy(root, platform))
    assert reason == "endorsements: the root did not appoint the signer of the TCB info"


def test_a_root_that_is_not_its_own_issuer_does_not_abort_the_process(root):
    machine = standins.machine(root, "sgx")
    machine.root = pki.root(root).issue("Not a root", ca=True)
    machine.__post_init__()
    evidence = standins.on(machine).evidence(DATA)
    assert refusal(evidence, standins.policy(root, "sgx")).startswith("root:")


@pytest.mark.parametrize("platform", INTEL)
def test_a_patch_level_cannot_be_edited(root, platform):
    evidence = made(root, platform, status="OutOfDate")
    edited = replace(
        evidence, endorsements=evidence.endorsements.replace(b"OutOfDate", b"UpToDate")
    )
    assert refusal(edited, standins.policy(root, platform)).startswith("signature:")


@pytest.mark.parametrize("platform", ["sgx", "tdx", "snp"])
def test_a_revocation_list_cannot_be_forged(root, tmp_path, platform):
    machine = standins.machine(root, platform)
    machine.crl = lambda *_: pki.root(tmp_path).crl()
    reason = refusal(standins.on(machine).evidence(DATA), standins.policy(root, platform))
    assert reason == "revocation: the revocation list of 'Test root' is not signed by it"


@pytest.mark.parametrize(
    ("part", "version"),
    [("boot_loader", 3), ("tee", 1), ("snp", 8), ("microcode", 200), ("fmc", 2)],
)
def test_snp_minimum_versions(root, part, version):
    for turin in {True, part == "fmc"}:
        policy = standins.policy(root, "snp", **{f"min_{part}": version + 1})
        reason = refusal(made(root, "snp", turin=turin), policy)
        assert reason.startswith(f"patch level: {part} is at {version},")


@pytest.mark.parametrize("platform", INTEL)
@pytest.mark.parametrize("newer", ["tcb_info_number", "qe_identity_number"])
def test_a_host_cannot_choose_an_older_evaluation(root, platform, newer):
    policy = standins.policy(root, platform, min_tcb_eval_data_number=18)
    evidence = made(root, platform, **{newer: 18})
    assert refusal(evidence, policy).startswith(
        "patch level: the collateral is of TCB evaluation 17"
    )
    edited = evidence.endorsements.replace(b'Number\\": 17', b'Number\\": 18')
    assert refusal(replace(evidence, endorsements=edited), policy).startswith("signature:")


@pytest.mark.parametrize(("certified", "shown"), [("Milan", "Milan"), ("Other", "unknown")])
def test_the_product_is_the_one_that_amd_certified_whatever_the_report_says(root, certified, shown):
    evidence = made(root, "snp", product=certified)
    reason = refusal(evidence, standins.policy(root, "snp", product="Genoa"))
    assert reason == f"product: it is {shown}, and `product` is Genoa"
    assert accepts(evidence, standins.policy(root, "snp"))


def test_snp_versions_count_from_the_launch(root):
    policy = standins.policy(root, "snp", min_microcode=200)
    assert "microcode is at 199" in refusal(made(root, "snp", launch_microcode=199), policy)


@pytest.mark.parametrize("claim", [{"microcode": 201}, {"chip": b"c" * 64}])
def test_a_vcek_speaks_only_for_its_own_chip_and_versions(root, claim):
    machine = standins.machine(root, "snp")
    vars(machine).update(claim)
    reason = refusal(standins.on(machine).evidence(DATA), standins.policy(root, "snp"))
    assert reason.startswith("endorsements: the VCEK of this chip")


def test_an_optional_list_still_counts_when_present(root):
    policy = standins.policy(root, "snp", crl="optional")
    assert "is revoked" in refusal(made(root, "snp", revoked="SEV-Genoa"), policy)


def test_builds_do_not_lend_each_other_their_settings(root, tmp_path):
    evidence, lax = made(root, "sgx", status="OutOfDate"), {"tcb_statuses": ("OutOfDate",)}
    builds = (
        *standins.policy(root, "sgx").allow,
        *standins.policy(root, "sgx", standins.measure("sgx", "other"), **lax).allow,
        *standins.policy(tmp_path, "sgx", **lax).allow,
    )
    assert refusal(evidence, Policy(builds)).startswith(("patch level:", "root:"))
    assert accepts(evidence, Policy((*builds, *standins.policy(root, "sgx", **lax).allow)))


@every_platform
def test_platforms_are_not_confused(root, platform):
    evidence, policy = made(root, platform), standins.policy(root, platform)
    assert refusal(Evidence("software", DATA), policy).startswith("platform:")
    assert refusal(evidence, SOFTWARE).startswith("platform:")
    for other in set(standins.PLATFORMS) - {platform}:
        reason = refusal(replace(evidence, platform=other), standins.policy(root, other))
        assert reason.startswith("format:")


@every_platform
@pytest.mark.parametrize("part", ["document", "endorsements"])
def test_oversized_evidence(root, platform, part):
    evidence = made(root, platform)
    padded = replace(evidence, **{part: getattr(evidence, part).ljust(limits.EVIDENCE_BYTES + 1)})
    assert "over the limit" in refusal(padded, standins.policy(root, platform))


def test_a_nitro_document_may_be_tagged_but_not_extended(root):
    document, policy = made(root, "nitro").document, standins.policy(root, "nitro")
    assert accepts(Evidence("nitro", b"\xd2" + document), policy)
    assert "bytes after" in refusal(Evidence("nitro", document + b"\0"), policy)


@pytest.mark.parametrize(
    ("platform", "ours", "library"), [("nitro", "nitro", "cbor2"), ("tdx", "intel", "dcap_qvl")]
)
def test_a_missing_extra_says_how_to_install_it(root, monkeypatch, platform, ours, library):
    evidence = made(root, platform)
    monkeypatch.delitem(sys.modules, f"fides_bft.attest.{ours}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    reason = refusal(evidence, standins.policy(root, platform))
    assert f"needs {library}" in reason and "pip install '.[attest]'" in reason


@seeded
@every_platform
def test_spoiled_evidence_is_refused_or_says_the_same(root, platform, seed):
    """The seed fixes the edits. The keys differ from run to run, so a failure prints its input."""
    chance, policy = random.Random(seed), standins.policy(root, platform)
    evidence, refused = made(root, platform), 0
    for _ in range(70):
        part = chance.choice(["document", "endorsements" if evidence.endorsements else "document"])
        spoiled = replace(evidence, **{part: spoil_bytes(chance, getattr(evidence, part))})
        try:
            with suppress(EvidenceRefused, ConfigError):
                endorse(spoiled, None)
            assert accepts(spoiled, policy)
        except EvidenceRefused as error:
            refused += 1
            assert str(error).isprintable()
        except BaseException:
            print(spoiled)
            raise
    assert refused > 45
