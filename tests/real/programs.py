"""Running a user's program in a process of its own, where it may fork or patch as it likes."""

import sys
from textwrap import dedent

from tests.real.support import PATIENCE_S, ROOT, Background

_PRELUDE = f"""
import os, sys
FOLDER, PATIENCE_S = sys.argv[1], {PATIENCE_S}

def error_of(call, *arguments):
    try:
        call(*arguments)
    except Exception as error:
        return f"{{type(error).__name__}}: {{error}}"

def in_child(function):
    if (pid := os.fork()) == 0:
        function()
        sys.exit()
    assert os.waitpid(pid, 0)[1] == 0
"""


def output_of(folder, *parts):
    """The lines that it prints. It must exit with 0, and write nothing to standard error."""
    program = _PRELUDE + "".join(map(dedent, parts))
    # Python warns of a fork beside any thread, and gevent of a patch that comes after `ssl`.
    quiet = "-W", "ignore::DeprecationWarning", "-W", "ignore:Monkey-patching ssl"
    with Background(folder, program=[sys.executable, "-u", *quiet, "-c", program], cwd=ROOT) as run:
        assert (run.wait(2 * PATIENCE_S), run.stderr) == (0, "")
        return run.stdout.splitlines()
