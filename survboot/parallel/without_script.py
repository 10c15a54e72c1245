"""Start worker processes that do not import the caller's script.

A spawned process imports its parent's main module, in case the work is defined there. A script
without a main guard would so run again in every worker. survboot's own work needs none of it.
"""

import sys
from multiprocessing.context import SpawnContext, SpawnProcess
from threading import Lock
from types import ModuleType

_STARTING = Lock()


class _ProcessWithoutScript(SpawnProcess):
    def start(self) -> None:
        """Start the process while an empty module stands in for the script."""
        with _STARTING:
            script = sys.modules["__main__"]
            sys.modules["__main__"] = ModuleType("__main__")
            try:
                super().start()
            finally:
                sys.modules["__main__"] = script


class ContextWithoutScript(SpawnContext):
    """A way for a pool to spawn processes, none of which imports the caller's script."""

    Process = _ProcessWithoutScript
