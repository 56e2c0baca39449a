"""What has to happen within the first second after an install, before numba is imported."""

import os
import subprocess
import sys
from pathlib import Path

COMPILING = "Compiling kernels. This takes up to a minute, once after an install."
VTIO_PACKAGE = "compslam_ros.vtio"
"""Its kernels take the longest to compile."""


def has_no_kernels() -> bool:
    """Looks where numba caches: in the folder that is named, else beside the source, else in the user's cache."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return not any(Path(named).glob("*.nbi"))
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", "/"), ".cache"))
    return not any(Path(__file__).parent.glob("__pycache__/*.nbi")) and not any(home.glob("numba/core_*/*.nbi"))


class SideCompiler:
    """Runs a package's `warm_up` in another process. Each kernel that it finishes is found in the disk cache."""

    def __init__(self, package: str) -> None:
        self._code = f"import sys; sys.path[:] = sys.argv[1:]; from {package} import warm_up; warm_up()"
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Unless it has been started."""
        if self._process is None:
            command, quiet = [sys.executable, "-c", self._code, *sys.path], subprocess.DEVNULL
            self._process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
