"""Choose how to drive the Numba that is installed.

Some modules lean on Numba's internals, where a change could give wrong numbers silently. So they
are imported only with the release that CI runs them on. Any other gets Numba's own pipeline and
its public API, which is slower to compile and to run.
"""

import sys
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import scipy

from thetastream.backend.bytecode import digest

TESTED_RELEASE = (0, 68)  # .ci/run reads this line
IS_TESTED = numba.version_info.short == TESTED_RELEASE

# All that decides a kernel's machine code, beside its own source and types.
FINGERPRINT = digest(
    sys.version,
    np.__version__,
    scipy.__version__,
    numba.__version__,
    IS_TESTED,
    numba.config.BOUNDSCHECK,
    numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
    [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))],
)


def entry_options() -> dict[str, Any]:
    """Return the options of ``numba.njit`` for the function that Python calls."""
    if not IS_TESTED:
        return {"nogil": True}
    from thetastream.backend.pipeline import EntryCompiler

    return {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": EntryCompiler}


def part_options(freedoms: tuple[str, ...] = (), is_users: bool = False) -> dict[str, Any]:
    """Return the options for any other function, given its fast-math flags.

    A user's function is held closer to NumPy than the package's own, which keep to what Numba does
    alike and to indices that exist.
    """
    options: dict[str, Any] = {"error_model": "numpy", "boundscheck": is_users}
    options["fastmath"] = set(freedoms) or False
    if IS_TESTED:
        from thetastream.backend.pipeline import PartCompiler

        options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        options["pipeline_class"] = PartCompiler
    return options | {"pipeline_class": _users_compiler()} if is_users else options


def _users_compiler() -> type:
    if IS_TESTED:
        from thetastream.backend.semantics import UsersCompiler

        return UsersCompiler
    from thetastream.backend.rewriting import Rewriting

    return Rewriting


def finish(entry: Any) -> None:
    """Make a newly compiled or loaded entry point ready to be called."""
    if IS_TESTED:
        from thetastream.backend.libraries import bind_environments

        bind_environments(entry)
    entry.disable_compile()
