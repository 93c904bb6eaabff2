"""The modules that pickles of earlier releases name, each with the one that holds its classes now."""

import importlib
import sys

_MOVED = {
    "_compare": "_call.compare",
    "_curves": "_results.curves",
    "_models": "_results.models",
    "_problem": "_input",
    "_problem.buffers": "_input.buffers",
    "_problem.sparse": "_input.sparse",
    "_result": "_results.path",
    "_status": "core._status",
    "_tune": "_call.tune",
}

# Python imports a package before its modules, so these are in place by the time that `pickle` looks for one.
sys.modules.update({f"alojax.{old}": importlib.import_module(f"alojax.{new}") for old, new in _MOVED.items()})
