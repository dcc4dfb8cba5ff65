"""A shell in which pip installs into a scratch folder, and panelweave sees what it installs."""

import os
import subprocess
import sys
from pathlib import Path


def run_shell(script, folder):
    site = str(folder / ".site")
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": os.pathsep.join(filter(None, [site, os.environ.get("PYTHONPATH")])),
        "PIP_TARGET": site,
        "PIP_NO_DEPS": "1",
        "PIP_NO_INDEX": "1",
        # pip reads this one inverted: 0 turns the isolation off.
        "PIP_NO_BUILD_ISOLATION": "0",
    }
    command = ["bash", "-euo", "pipefail", "-c", script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    return done.stdout
