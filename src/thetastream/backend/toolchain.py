"""Choose how to drive the Numba that is installed.

``backend.pipeline`` leans on Numba's internals, where a change could give wrong numbers silently.
So it serves only the releases that it was tested with. Any other gets Numba's own pipeline, which
is slower to compile and to run.
"""

import sys
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from thetastream.backend.bytecode import digest

TESTED_RELEASES = ((0, 63), (0, 68))  # the first and the last

# All that decides a kernel's machine code, beside its own source and types.
FINGERPRINT = digest(
    sys.version,
    np.__version__,
    numba.__version__,
    numba.config.BOUNDSCHECK,
    llvmlite.binding.get_host_cpu_name(),
    [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))],
)
IS_TESTED = TESTED_RELEASES[0] <= numba.version_info.short <= TESTED_RELEASES[1]


def pipeline(is_entry: bool = False) -> Any:
    """Return the compiler class for the function that Python calls, or for any other."""
    if not IS_TESTED:
        return numba.core.compiler.Compiler
    from thetastream.backend.pipeline import EntryCompiler, PartCompiler

    return EntryCompiler if is_entry else PartCompiler


def finish(entry: Any) -> None:
    """Make a newly compiled or loaded entry point ready to be called."""
    if IS_TESTED:
        from thetastream.backend.libraries import bind_environments

        bind_environments(entry)
    entry.disable_compile()
