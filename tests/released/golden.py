"""The text files of pinned values: sections of indented lines, each a name and a value."""

from pathlib import Path

HERE = Path(__file__).parent


def read(name):
    """Each section's heading, with its lines as pairs."""
    sections = {}
    for line in (HERE / name).read_text(encoding="utf-8").splitlines():
        if line.startswith("  "):
            label, _, value = line[2:].partition(":")
            next(reversed(sections.values())).append((label, value.strip()))
        elif line and not line.startswith("#"):
            sections[line] = []
    return sections


def write(path, about, sections):
    lines = [f"# {about}", "# A release wrote this: see tests/released/recording. Do not edit it."]
    for heading, pairs in sections.items():
        lines += ["", heading, *(f"  {label}: {value}".rstrip() for label, value in pairs)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
