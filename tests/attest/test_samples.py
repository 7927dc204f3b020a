"""Evidence from real hardware, under the vendors' own roots. It is not ours to distribute."""

from dataclasses import dataclass, field

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from msgspec.structs import replace

from fides_bft.attest.chains import ROOTS
from fides_bft.attest.endorsing import endorse
from fides_bft.attest.formats import read, recognise
from fides_bft.attest.policy import Build, Policy
from fides_bft.attest.verifying import verify
from fides_bft.enclave.calls import Evidence
from tests.attest import standins
from tests.attest.support import DAY_S, REPO, flipped, refusal

SAMPLES = REPO.parent / "shared/attestation/evidence"
JULY_S = 1751328000

pytestmark = [
    pytest.mark.skipif(
        not SAMPLES.is_dir(), reason=f"third parties' samples of real evidence are not in {SAMPLES}"
    ),
    # The product filters this too, but pytest resets its filters.
    pytest.mark.filterwarnings("ignore:Parsed a serial number"),
]


@dataclass
class Sample:
    path: str
    now_s: int
    prefixes: str
    """How each register begins."""
    report_data: bytes = b""
    settings: dict = field(default_factory=dict)

    def load(self, **changes):
        document, folder = (SAMPLES / self.path).read_bytes(), self.path.split("/")[0]
        bare = Evidence(recognise(document), document)
        assert bare.platform == folder.split("-")[0]
        measurement = read(bare).measurement
        assert [part[:12] for part in measurement.split(":")] == self.prefixes.split()
        build = Build(
            **{"platform": bare.platform, "measurement": measurement} | self.settings | changes
        )
        return endorse(bare, str(SAMPLES / folder)), Policy((build,))

    def refusal(self, **changes):
        return refusal(*self.load(**changes), self.report_data, self.now_s)


ZERO = "0" * 12
SGX = Sample(
    "sgx/quote.bin",
    JULY_S,
    "33d8736db756",
    b"Hello, world!".ljust(64, b"\0"),
    {"tcb_statuses": ("ConfigurationAndSWHardeningNeeded",)},
)
TDX = Sample(
    "tdx/quote.bin",
    JULY_S,
    f"91eb2b44d141 44c0197b3915 0084452c0166 d833feef2cd9 {ZERO}",
    bytes.fromhex(
        "9a9d48e7f6799642d3d1b34e1e5e1742d4bb02dd6ddd551862c1211d35c304f9"
        "eca3efdbb481601c163cf52493d6e44aed55d51ec39b7e518fadb92c2b523f20"
    ),
)
SNP = Sample(
    "snp/prod_report.bin",
    JULY_S,
    "7a1e5c266c01",
    bytes.fromhex(
        "d447b55d197491bfe15cf298f9de9986b7a7c4be2468b4f6e2d53b71d7c64581"
        "0b0f2cdfca0040433be063fc1a8293f0f3f8dae7b79fecb3d1cd82bd6a93ebfd"
    ),
    {"crl": "optional", "min_boot_loader": 3, "min_snp": 8, "min_microcode": 115},
)
GENOA = Sample(
    "snp-genoa/report.bin",
    1796083200,
    "d9912ba396ce",
    b"hello-attestation".ljust(64, b"\0"),
    {"crl": "optional", "min_boot_loader": 10, "min_snp": 27, "min_microcode": 27},
)
NITRO = [
    Sample(
        "nitro/prod_user_data.cose",
        1695337797,
        "0f0b6b3e05d7 a1915115485e 9aadf527adca",
        b"Hello World!\n",
    ),
    Sample("nitro/prod_public_key.cose", 1616602241, "672cd3c91b7a c41252beb5b3 43386b9d3632"),
    Sample("nitro/prod_nonce.cose", 1665651482, "f4d48b81a460 bcdf05fefcca d8f114da658d"),
]
good = pytest.mark.parametrize(
    "sample", [SGX, TDX, SNP, GENOA, *NITRO], ids=lambda sample: sample.path
)


@good
def test_a_good_sample_is_accepted(sample):
    evidence, policy = sample.load()
    assert verify(evidence, policy, sample.report_data, sample.now_s) == policy.allow[0].measurement
    assert policy.trust == "hardware"


@good
def test_but_not_later_or_under_another_policy(sample):
    evidence, policy = sample.load()
    assert "expired" in refusal(evidence, policy, sample.report_data, sample.now_s + 3650 * DAY_S)
    assert refusal(evidence, policy, bytes(64), sample.now_s).startswith("report data:")
    assert sample.refusal(root="ab" * 32).startswith("root:")
    other = standins.measure(evidence.platform)
    assert sample.refusal(measurement=other).startswith("measurement:")


@pytest.mark.parametrize(
    ("sample", "offsets"),
    [
        (SGX, (112, 368, 436)),
        (TDX, (184, 568, 636)),
    ]
    + [(sample, (0x50, 0x90, 0x2A0)) for sample in (SNP, GENOA)]
    + [(sample, (120, -20)) for sample in NITRO],
)
def test_a_flipped_bit_breaks_the_signature(sample, offsets):
    evidence, policy = sample.load()
    for offset in offsets:
        altered = replace(evidence, document=flipped(evidence.document, offset))
        assert refusal(altered, policy, sample.report_data, sample.now_s).startswith("signature:")


@pytest.mark.parametrize("sample", [SGX, TDX])
def test_collateral_lasts_a_month(sample):
    evidence, policy = sample.load()
    for days in (-11, 18):
        assert verify(evidence, policy, sample.report_data, JULY_S + days * DAY_S)
    for days, reason in ((-12, "is not valid before"), (19, "expired")):
        assert reason in refusal(evidence, policy, sample.report_data, JULY_S + days * DAY_S)


def test_debug_samples_are_refused():
    for sample in (
        Sample("nitro/debug_all_fields.cose", 1706120065, f"{ZERO} " * 3, b"Hello World!\n"),
        Sample("snp/debug_report.bin", JULY_S, "b07af9620f3b", settings={"crl": "optional"}),
    ):
        assert sample.refusal().startswith("debug:")


def test_low_patch_levels_are_refused():
    outdated = Sample("tdx/outdated_quote.bin", 1772323200, "273828c46252" + f" {ZERO}" * 4)
    reason = outdated.refusal(tcb_statuses=("OutOfDate",))
    assert reason.startswith("patch level:") and "No matching TCB level found" in reason
    assert "INTEL-SA-00289, INTEL-SA-00615" in SGX.refusal(tcb_statuses=())
    assert SNP.refusal(min_microcode=116).startswith("patch level: microcode is at 115")


@pytest.mark.parametrize("sample", [SGX, TDX])
def test_current_collateral_may_be_of_too_old_an_evaluation(sample):
    assert verify(*sample.load(min_tcb_eval_data_number=17), sample.report_data, sample.now_s)
    assert "is of TCB evaluation 17" in sample.refusal(min_tcb_eval_data_number=18)


def test_each_product_has_minimums_of_its_own():
    for sample, own, other in ((SNP, "Milan", "Genoa"), (GENOA, "Genoa", "Milan")):
        assert verify(*sample.load(product=own), sample.report_data, sample.now_s)
        assert sample.refusal(product=other) == f"product: it is {own}, and `product` is {other}"
    # The far older Milan passes Genoa's minimum, and Genoa fails Milan's.
    assert verify(*SNP.load(min_microcode=27), SNP.report_data, SNP.now_s)
    assert GENOA.refusal(min_microcode=115).startswith("patch level: microcode is at 27")


def test_snp_needs_its_own_vcek_its_own_chain_and_a_list():
    evidence, policy = SNP.load()
    assert SNP.refusal(crl="required").startswith("revocation:")
    vcek, issuers = evidence.endorsements.split(b"-----END CERTIFICATE-----", 1)
    genoa = vcek + b"-----END CERTIFICATE-----\n" + (SAMPLES / "snp/genoa_ask_ark.pem").read_bytes()
    other, _ = Sample("snp/debug_report.bin", JULY_S, "b07af9620f3b").load()
    for endorsements, missing in ((genoa, "ASK"), (other.endorsements, "VCEK"), (issuers, "VCEK")):
        reason = refusal(replace(evidence, endorsements=endorsements), policy, now_s=JULY_S)
        assert reason.startswith("endorsements:") and missing in reason


@pytest.mark.parametrize("product", ["Milan", "Genoa", "Turin"])
def test_amd_roots_are_pinned(product):
    pem = (SAMPLES / f"snp/{product.lower()}_ask_ark.pem").read_bytes()
    signing_key, root = x509.load_pem_x509_certificates(pem)
    assert ROOTS["snp"][root.fingerprint(SHA256()).hex()] == f"AMD ARK {product}"
    assert f"CN=SEV-{product}" in signing_key.subject.rfc4514_string().split(",")
