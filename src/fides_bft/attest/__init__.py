"""Checking an enclave's evidence against a policy.

Software evidence needs nothing more. Hardware evidence needs the `attest` extra, which is loaded
when it is first met.
"""

from fides_bft.attest.cache import Cache
from fides_bft.attest.endorsing import endorse
from fides_bft.attest.policy_file import parse_policy
from fides_bft.attest.verifying import verify

__all__ = ["Cache", "endorse", "parse_policy", "verify"]
