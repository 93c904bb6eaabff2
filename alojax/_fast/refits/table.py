"""Every way to refit a fold. Each fold goes down this table until a method that applies has solved it."""

from alojax._fast.refits import downdate, host, kinks, solver, unmoved, walks
from alojax._fast.refits.method import RefitMethod

METHODS = [
    RefitMethod("unmoved", unmoved.applies, unmoved.start, unmoved.size, tested=True),
    RefitMethod("coarse walk", walks.applies_coarsely, walks.start_coarsely, walks.size, walks.least),
    RefitMethod("walk", walks.applies, walks.start, walks.size, walks.least),
    RefitMethod("near kinks", kinks.applies_nearby, kinks.start_nearby, kinks.size_nearby),
    RefitMethod("kinks", kinks.applies, kinks.start, kinks.size),
    RefitMethod("downdate", downdate.applies, downdate.start, downdate.size, downdate.least, host.threads),
    RefitMethod("lockstep", host.in_lockstep, host.start_lockstep, host.width, host.least, host.lockstep_threads),
    RefitMethod("working set", host.applies, host.start_alone, lambda _: 1, threads=host.threads),
    RefitMethod("wide solver", solver.applies_widely, solver.start, solver.wide_size, solver.wide_least, tested=True),
    RefitMethod("solver", lambda _: True, solver.start, solver.size, tested=True),
]
