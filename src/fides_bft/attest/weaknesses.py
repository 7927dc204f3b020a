"""Known ways in which a host could meet a policy and still control its enclave."""

from collections.abc import Iterable, Iterator

from fides_bft.attest.policy import Build


def weaknesses(builds: Iterable[Build]) -> list[str]:
    """Of all the builds, since a hostile member would choose the weakest."""
    return list(dict.fromkeys(text for build in builds for text in _of(build)))


def _of(build: Build) -> Iterator[str]:
    if build.platform in ("sgx", "tdx") and not build.min_tcb_eval_data_number:
        yield (
            f"{build.platform} without `min_tcb_eval_data_number` lets a host choose Intel's"
            " collateral, whose UpToDate may be a year behind. Set it, from protocol version 2."
        )
    if build.platform != "snp":
        return
    if not build.product:
        yield (
            "snp without `product` admits Milan, Genoa and Turin under one set of minimums, though"
            " each counts its versions differently. Set it, from protocol version 2."
        )
    if not (build.min_snp and build.min_microcode):
        yield (
            "snp without `min_snp` and `min_microcode` admits firmware with known faults. Set them"
            " from AMD's security bulletins."
        )
    yield (
        "no check shows whether an snp image runs its host's ACPI tables, and so its host's code."
        " It needs measured tables or an AML sandbox: see docs/attestation.md."
    )
