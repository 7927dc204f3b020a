"""Checking an enclave's evidence against a policy.

Software evidence needs nothing more. Hardware evidence needs the `attest` extra, which is loaded
when it is first met.
"""
