"""Each model of the paper at both of its sizes, over 20 λ: `python benchmarks/models.py`."""

import json
import sys

import designs
import harness
import numpy as np

import alojax


def measure(name, n, p):
    model = getattr(designs, name)(np.random.default_rng(0), int(n), int(p), 20)
    ((first, warm, path),) = harness.race(lambda: alojax.alo_path(*model.arguments, **model.options), repeats=1)
    status = np.asarray(path.status)
    return [
        first,
        warm,
        harness.peak_gb(),
        int((status != alojax.Status.NOT_CONVERGED).sum()),
        int((status == 0).sum()),
    ]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        harness.machine()
        row = harness.table("model", "n × p", "first call, s", "warm, s", "peak GB", "λ converged", "λ with a risk")
        for make, sizes in designs.PAPER.items():
            for n, p in sizes:
                row(make.__name__.replace("_", " "), f"{n} × {p}", *harness.apart(__file__, make.__name__, n, p))
