"""Which enclaves a cluster accepts.

A policy is hashed into the genesis, so each has one form: hex is in lower case, lists are sorted,
and a setting that says what the default says is dropped. Every default is the strictest choice,
except that the minimums are 0 and any of AMD's products will do.
"""

import re
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import astuple, force_setattr

from fides_bft import limits
from fides_bft.base.codec import Fields, printable
from fides_bft.enclave.calls import Platform

Trust = Literal["software", "custom-root", "hardware"]

REGISTERS: dict[str, tuple[str, ...]] = {
    "software": (),
    "sgx": ("MRENCLAVE",),
    "nitro": ("PCR0", "PCR1", "PCR2"),
    "tdx": ("MRTD", "RTMR0", "RTMR1", "RTMR2", "RTMR3"),
    "snp": ("MEASUREMENT",),
}
"""The parts of each platform's measurement. Its canonical form is their hex, joined by colons."""

UP_TO_DATE = "UpToDate"
TCB_STATUSES = (
    UP_TO_DATE,
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
)
"""Intel's verdicts on a machine's patch level that a policy may allow. `Revoked` is not one."""

PRODUCTS = ("Milan", "Genoa", "Turin")
"""AMD's generations of processor. Each has a root of its own, and counts its own versions."""

_MINIMUMS = ("min_boot_loader", "min_tee", "min_snp", "min_microcode", "min_fmc")
SETTINGS = {
    "software": (),
    "sgx": ("measurement", "root", "tcb_statuses", "min_tcb_eval_data_number"),
    "nitro": ("measurement", "root"),
    "tdx": ("measurement", "root", "tcb_statuses", "min_tcb_eval_data_number"),
    "snp": ("measurement", "root", *_MINIMUMS, "vmpl", "crl", "product"),
}
"""The fields of a build that apply to each platform."""

VERSION_2_SETTINGS = ("min_tcb_eval_data_number", "product")


class Build(Fields, frozen=True):
    """One enclave image, and the machines that it may run on."""

    platform: Platform
    measurement: str = ""
    root: str = ""
    """The SHA-256 of a root certificate that is trusted in place of the vendor's."""
    tcb_statuses: tuple[str, ...] = ()
    """Intel's statuses that are allowed besides UpToDate."""
    min_boot_loader: int = 0
    min_tee: int = 0
    min_snp: int = 0
    min_microcode: int = 0
    min_fmc: int = 0
    vmpl: int = 0
    crl: str = ""
    """With "optional", SNP evidence may come without AMD's revocation list."""
    # These came with protocol version 2. Their types refuse their defaults, so a decoded build
    # shows whether they were written at all, which under version 1 is malformed.
    min_tcb_eval_data_number: Annotated[int, Meta(ge=1, lt=2**32)] = 0
    """The oldest of Intel's numbered evaluations of patch levels that may judge the machine."""
    product: Annotated[str, Meta(min_length=1)] = ""

    def __post_init__(self) -> None:
        if self.platform not in REGISTERS:
            raise ValueError(f"`platform` must be one of {', '.join(REGISTERS)}")
        for name in self.__struct_fields__[1:]:
            if getattr(self, name) and name not in SETTINGS[self.platform]:
                raise ValueError(f"`{name}` does not apply to {self.platform}: remove it")
        for name in _MINIMUMS:
            if not 0 <= getattr(self, name) <= 255:
                raise ValueError(f"`{name}` must be from 0 to 255")
        if not 0 <= self.vmpl <= 3:
            raise ValueError("`vmpl` must be from 0 to 3")
        if self.crl not in ("", "required", "optional"):
            raise ValueError('`crl` must be "required" or "optional"')
        if self.product and self.product.title() not in PRODUCTS:
            raise ValueError(f"`product` must be one of {', '.join(PRODUCTS)}")
        force_setattr(self, "product", self.product.title())
        force_setattr(self, "crl", "optional" if self.crl == "optional" else "")
        force_setattr(self, "measurement", _measurement(self.platform, self.measurement))
        force_setattr(self, "root", _fingerprint(self.root))
        force_setattr(self, "tcb_statuses", _statuses(self.tcb_statuses))


class Policy(Fields, frozen=True):
    """Evidence is accepted if it meets every demand of one of these builds."""

    allow: tuple[Build, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.allow) <= limits.POLICY_BUILDS:
            raise ValueError(f"`allow` must list from 1 to {limits.POLICY_BUILDS} builds")
        force_setattr(self, "allow", tuple(sorted(set(self.allow), key=astuple)))

    def admits(self, platform: str, measurement: str) -> bool:
        """Whether it lists this image. Roots and patch levels take the evidence to check."""
        return any((b.platform, b.measurement) == (platform, measurement) for b in self.allow)

    @property
    def version_2_settings(self) -> list[str]:
        """Those that it uses. With any, no epoch or command of protocol version 1 may hold it."""
        return [name for name in VERSION_2_SETTINGS if any(getattr(b, name) for b in self.allow)]

    @property
    def trust(self) -> Trust:
        """What the weakest of its builds rests on."""
        if any(build.platform == "software" for build in self.allow):
            return "software"
        return "custom-root" if any(build.root for build in self.allow) else "hardware"


def _measurement(platform: str, text: str) -> str:
    registers, digits = REGISTERS[platform], 64 if platform == "sgx" else 96
    parts = [part.removeprefix("0x") for part in re.findall(r"[^\s:,]+", text.lower())]
    if len(parts) != len(registers):
        raise ValueError(
            f"`measurement` has {len(parts)} values: for {platform}, write {':'.join(registers)}"
            f" with {digits} hex digits for each"
        )
    for register, part in zip(registers, parts, strict=True):
        if not re.fullmatch(f"[0-9a-f]{{{digits}}}", part):
            raise ValueError(f"`measurement`: write {register} as {digits} hex digits")
    return ":".join(parts)


def _fingerprint(text: str) -> str:
    digits = re.sub(r"[\s:]", "", text.lower()).removeprefix("0x")
    if text and not re.fullmatch("[0-9a-f]{64}", digits):
        raise ValueError("`root`: write the SHA-256 of the DER certificate as 64 hex digits")
    return digits


def _statuses(statuses: tuple[str, ...]) -> tuple[str, ...]:
    for status in statuses:
        if status not in TCB_STATUSES:
            raise ValueError(
                f"`tcb_statuses` has '{printable(status)}': choose from {', '.join(TCB_STATUSES)}"
            )
    return tuple(status for status in TCB_STATUSES[1:] if status in statuses)


SOFTWARE = Policy((Build("software"),))
