"""The tuned constants of the review. `benchmarks/survey.py` replays a change to them on recorded tables.

A *share* is of `Scoring.scale`, which for most metrics is the risk itself.
"""

# An outlier exceeds the noise; or this part of it, for a smooth loss. Else rare levels and words go unrepaired.
STANDOUT = 0.5
# Up to this many outliers are refitted also at a λ that cannot win. Without that the curve has spikes beside its least.
FEW = 8
# λ in one round of repairs. A row's refit tells what to expect of it at the λ after, so larger rounds refit more rows.
ROUND = 2

# The λ on each side whose departures make one measurement. A single departure is often near zero by chance.
POOLED = 2
# Parts of the error that theory expects: what a level path may still hide, and what kinks add if nothing is measured.
UNSEEN, UNMEASURED = 0.04, 0.5
# The margin of a smoothed step, as a part of its optimism. With less, the dips of the exact curve are missed.
JAGGED = 0.5
# For the length of a smoothed step, a refitted λ counts half at this distance in log λ, and the kernel as this share of
# one. A single refit is jagged, so with less of either the curve takes on its noise.
REACH, PRIOR = 0.4, 0.2

# A floor lies this many margins below the estimate. With fewer, a better λ is missed now and then.
MARGINS = 1.5
# The gain, as a share, that puts a choice in doubt. With less, most small tables refit every row at several λ.
DOUBT = 0.02
# The same once some λ has been refitted whole, since wide curves have close rivals. Less counts as nothing: a row whose
# optimism is below this share is no outlier, or large tables would refit rows that change no choice.
SETTLED = 0.005
# Where refits are too dear to tell, a curve that has surely risen by this share toward smaller λ is taken not to come
# back. Without that every large wide problem would be in doubt, for its λ that nearly interpolate.
WALL = 0.05

# Work is in about nanoseconds of a CPU. The default call begins to refit whole λ only if one takes at most this.
BUDGET = 8e8
# It stops once they add up to this. With less, a kinked loss on a table of dummies misses the dips of its curve.
ALLOWANCE = 1.2e10
