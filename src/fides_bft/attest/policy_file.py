"""A policy as people write it: TOML, with an `[[allow]]` table for each build."""

from typing import Any

import msgspec

from fides_bft.attest.policy import SETTINGS, Build, Policy
from fides_bft.base.codec import printable
from fides_bft.errors import ConfigError


def parse_policy(table: dict[str, Any], source: object) -> Policy:
    """`source` names the file in errors."""
    tables = table.get("allow")
    for name in table:
        if name != "allow":
            raise ConfigError(
                f"{source}: `{printable(name)}` is out of place: a policy has only [[allow]] tables"
            )
    if not isinstance(tables, list | tuple) or not all(isinstance(t, dict) for t in tables):
        raise ConfigError(f"{source}: write an [[allow]] table, in double brackets, for each build")
    builds = [_build(t, f"{source}: [[allow]] number {n}") for n, t in enumerate(tables, 1)]
    try:
        return Policy(tuple(builds))
    except ValueError as error:
        raise ConfigError(f"{source}: {error}") from None


def _build(table: dict[str, Any], place: str) -> Build:
    platform = table.get("platform", "")
    if platform not in tuple(SETTINGS):
        found = printable(ascii(platform)) if "platform" in table else "missing"
        raise ConfigError(f"{place}: `platform` is {found}: choose from {', '.join(SETTINGS)}")
    for name, value in table.items():
        if name not in (known := ("platform", *SETTINGS[platform])):
            fault = "does not apply to" if name in Build.__struct_fields__ else "is unknown for"
            raise ConfigError(
                f"{place}: `{printable(name)}` {fault} {platform}: choose from {', '.join(known)}"
            )
        if name == "tcb_statuses":
            form = "a list of quoted names"
            fits = isinstance(value, list | tuple) and all(isinstance(v, str) for v in value)
        elif name == "min_tcb_eval_data_number":
            form = "a whole number from 1, without quotes, or leave it out"
            fits = type(value) is int and 1 <= value < 2**32
        elif name == "product":
            form, fits = "a name in quotes, or leave it out", isinstance(value, str) and value != ""
        elif name == "vmpl" or name.startswith("min_"):
            form, fits = "a whole number, without quotes", type(value) is int
        else:
            form, fits = "text in quotes", isinstance(value, str)
        if not fits:
            raise ConfigError(f"{place}: write `{name}` as {form}")
    try:
        return msgspec.convert(table, Build)
    except msgspec.ValidationError as error:
        raise ConfigError(f"{place}: {error}") from None
