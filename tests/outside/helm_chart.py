"""Checks the Helm chart in examples/deploy/chart. Run it in an empty folder, with target/outside/bin on PATH.

Usage: helm_chart.py accept
       helm_chart.py run ATTRIUM_BINARY POSTGRES_URL

`accept` has a real kube-apiserver create what the chart renders. `run` starts the binary as the rendered pods
would, on an empty database. Neither runs a pod, and every server listens on loopback.
"""

import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

from chart_accept import accept
from chart_run import run
from chart_tools import Failure, require


def main():
    # This way the servers are stopped when the test is.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped by SIGTERM"))
    try:
        with ExitStack() as stack:
            match sys.argv[1:]:
                case ["accept"]:
                    require_programs("helm", "etcd", "kube-apiserver")
                    accept(stack)
                case ["run", binary, postgres_url]:
                    require_programs("helm")
                    run(stack, binary, postgres_url)
                case _:
                    sys.exit(__doc__)
    except (Failure, subprocess.TimeoutExpired) as failure:
        sys.exit(f"failed: {failure}")


def require_programs(*names):
    for name in names:
        require(shutil.which(name), f"{name} is not on the PATH; run tests/outside/install")


if __name__ == "__main__":
    main()
