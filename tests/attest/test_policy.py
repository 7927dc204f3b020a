import tomllib

import msgspec
import pytest
import tomli_w

from fides_bft.attest.policy import SOFTWARE, VERSION_2_SETTINGS, Build, Policy
from fides_bft.attest.policy_file import parse_policy
from fides_bft.base import codec
from fides_bft.errors import ConfigError, ProtocolError

A, B = "ab" * 32, "cd" * 48
SGX = f'[[allow]]\nplatform = "sgx"\nmeasurement = "{A}"\n'
SNP = f'[[allow]]\nplatform = "snp"\nmeasurement = "{B}"\n'


def parse(text):
    return parse_policy(tomllib.loads(text), "policy.toml")


def test_equal_policies_are_encoded_alike():
    plain = parse(f'{SGX}{SNP}[[allow]]\nplatform = "nitro"\nmeasurement = "{B}:{B}:{B}"')
    typed = parse(
        f'[[allow]]\nplatform = "nitro"\nmeasurement = """\n  {B.upper()}\n  0x{B}, {B}\n"""\n'
        f'{SNP}crl = "required"\nvmpl = 0\n{SGX}tcb_statuses = ["UpToDate"]\nroot = ""\n{SGX}'
    )
    assert codec.encode(typed) == codec.encode(plain)


def test_the_encoding_is_fixed():
    assert codec.encode(SOFTWARE) == b"\x81\xa5allow\x91\x81\xa8platform\xa8software"


def test_settings_of_version_2_show_whenever_they_are_written():
    assert parse(SGX + SNP + "min_snp = 8").version_2_settings == []
    assert msgspec.to_builtins(parse(SNP)) == {"allow": ({"platform": "snp", "measurement": B},)}
    policy = parse(f'{SGX}min_tcb_eval_data_number = 20\n{SNP}product = "GENOA"')
    assert policy.version_2_settings == ["min_tcb_eval_data_number", "product"]
    assert policy.allow[1].product == "Genoa"
    assert codec.decode(codec.Decoder(Policy), codec.encode(policy)) == policy
    for name in VERSION_2_SETTINGS:
        for default in (0, "", None, False):
            for build in msgspec.to_builtins(parse(SGX + SNP))["allow"]:
                written = codec.encode({"allow": [build | {name: default}]})
                with pytest.raises(ProtocolError):
                    codec.decode(codec.Decoder(Policy), written)


def test_a_policy_survives_both_of_its_formats():
    colons = ":".join(["AB"] * 32)
    policy = parse(
        f'{SNP}min_snp = 8\ncrl = "optional"\n{SGX}tcb_statuses = ["OutOfDate"]\nroot = "{colons}"'
    )
    assert policy.allow[0].root == A
    assert parse(tomli_w.dumps(msgspec.to_builtins(policy))) == policy
    assert codec.decode(codec.Decoder(Policy), codec.encode(policy)) == policy


@pytest.mark.parametrize(
    "allow", [[], [{"platform": "sgx"}], [{"platform": "software", "vmpl": 1}]]
)
def test_a_policy_from_a_peer_is_checked_too(allow):
    with pytest.raises(ProtocolError):
        codec.decode(codec.Decoder(Policy), codec.encode({"allow": allow}))


def test_trust_is_that_of_the_weakest_build():
    hardware, custom = Build("sgx", A), Build("snp", B, root=A)
    assert Policy((hardware,)).trust == "hardware"
    assert Policy((hardware, custom)).trust == "custom-root"
    assert Policy((hardware, custom, Build("software"))).trust == "software"


def test_admits():
    policy = parse(SGX + SNP)
    assert policy.admits("sgx", A) and SOFTWARE.admits("software", "")
    for pair in (("software", ""), ("sgx", ""), ("sgx", B), ("tdx", B)):
        assert not policy.admits(*pair)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "write an [[allow]] table"),
        ('[allow]\nplatform = "sgx"', "in double brackets"),
        ("allow = []", "from 1 to 64 builds"),
        (SGX * 65, "from 1 to 64 builds"),
        ('platform = "sgx"', "`platform` is out of place"),
        ('[[allow]]\nplatform = ["sgx"]', "`platform` is ['sgx']: choose from software"),
        (SGX + '[[allow]]\nplatform = "tdx"', "number 2: `measurement` has 0 values"),
        (SGX.replace(A, A[1:]), "write MRENCLAVE as 64 hex digits"),
        (SGX + "debug = true", "`debug` is unknown"),
        (SGX + "vmpl = 1", "`vmpl` does not apply to sgx"),
        (SGX + "vmpl = 0", "`vmpl` does not apply to sgx"),
        (SGX.replace("sgx", "software"), "`measurement` does not apply to software"),
        (SGX + 'tcb_statuses = ["Revoked"]', "choose from UpToDate"),
        (SGX + 'tcb_statuses = "OutOfDate"', "as a list of quoted names"),
        (SGX + 'root = " "', "`root`: write the SHA-256"),
        (SNP + 'min_snp = "8"', "as a whole number"),
        (SNP + "min_snp = 256", "from 0 to 255"),
        (SNP + 'product = "Rome"', "one of Milan, Genoa, Turin"),
        (SNP + 'product = ""', "or leave it out"),
        (SNP + 'product = ["Milan", "Genoa"]', "a name in quotes"),
        (SGX + 'product = "Genoa"', "`product` does not apply to sgx"),
        (SNP + "min_tcb_eval_data_number = 1", "does not apply to snp"),
        (SGX + "min_tcb_eval_data_number = 0", "from 1, without quotes, or leave it out"),
        (SGX + 'min_tcb_eval_data_number = "20"', "without quotes"),
        (SNP + "vmpl = 4", "from 0 to 3"),
        (SNP + 'crl = "no"', '"required" or "optional"'),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ConfigError, match=r"^policy\.toml: ") as caught:
        parse(text)
    assert message in str(caught.value)
