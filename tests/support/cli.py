"""Run `tidewatt` as a user does: as a process of its own."""

import os
import subprocess
import sys

TIDEWATT = [sys.executable, "-m", "tidewatt"]


def tidewatt(*arguments, status=0, env=None, **options):
    done = subprocess.run(
        [*TIDEWATT, *map(str, arguments)], capture_output=True, text=True, env=os.environ | (env or {}), **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done
