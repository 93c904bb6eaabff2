"""What XLA's undocumented mark on the tight loops gains on this release of JAX: `python benchmarks/kernel_mark.py`.

Each side runs in a process of its own, since XLA aborts on a marked function that it cannot emit.
"""

import functools
import json
import sys

import designs
import harness

import alojax
from alojax import losses, regularizers
from alojax._jax import backend

WORKS = "lasso 200 × 800", "exact lasso 200 × 800"


def measure(marked):
    backend._MARKED_RELEASES = {harness.jax.__version_info__[:2]} if marked else set()
    X, y, lambdas = designs.table_1(200, 800)
    lasso = X, y, losses.squared(), regularizers.l1(), lambdas
    formula = functools.partial(alojax.alo_path, repair=False)
    runs = lambda: formula(*lasso), lambda: alojax.loo_path(*lasso)
    return [warm for _, warm, _ in harness.race(*runs, repeats=2)]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1] == "marked")))
    else:
        harness.machine()
        row = harness.table("work", "marked, s", "plain, s", "ratio")
        for work, marked, plain in zip(
            WORKS, *(harness.apart(__file__, side) for side in ("marked", "plain")), strict=True
        ):
            row(work, marked, plain, marked / plain)
