"""Every faster way to refit a fold. Each fold goes down this table, and what none has solved goes to the solver."""

from alojax._fast.refits import downdate, host, kinks, walks
from alojax._fast.refits.method import RefitMethod, Setting

METHODS = [
    RefitMethod("walk", walks.applies, walks.start, walks.size, walks.least),
    RefitMethod("near kinks", kinks.applies_nearby, kinks.start_nearby, kinks.size_nearby),
    RefitMethod("kinks", kinks.applies, kinks.start, kinks.size),
    RefitMethod("downdate", downdate.applies, downdate.start, downdate.size, downdate.least, host.threads),
    RefitMethod("lockstep", host.in_lockstep, host.start_lockstep, host.width, host.least, host.lockstep_threads),
    RefitMethod("working set", host.applies, host.start_alone, lambda _: 1, threads=host.threads),
]


def applicable(setting: Setting) -> list[RefitMethod]:
    """In the table's order."""
    plan, methods = setting.plan, METHODS
    if plan.choice.exclusive:
        methods = [method._replace(least=lambda _: 1) for method in methods]
    # A program holds all its methods, and a few repairs repay none but the solver, unless the loss has kinks.
    if plan.traced and setting.few and not kinks.applies(setting):
        return []
    return [method for method in methods if plan.choice.allows(method.name) and method.applies(setting)]
