"""The tuned constants of the review. `benchmarks/survey.py` replays a change to them on recorded tables.

A *share* is of `Scoring.scale`, which for most metrics is the risk itself.
"""

# A row is an outlier if its optimism alone is this share. With less, large tables refit rows that change no choice.
OUTLIER = 0.003
# It must also exceed the noise; or this part of it, for a smooth loss on tall data. Else rare levels go unrepaired.
STANDOUT = 0.5
# Up to this many outliers are refitted also at a λ that cannot win. Without that the curve has spikes beside its least.
FEW = 8
# λ in one round of repairs. A row's refit tells what to expect of it at the λ after, so larger rounds refit more rows.
ROUND = 2

# The λ on each side whose departures make one measurement. A single departure is often near zero by chance.
POOLED = 2
# Parts of the error that theory expects: what a level path may still hide, and what kinks add if nothing is measured.
UNSEEN, UNMEASURED = 0.04, 0.5

# A floor lies this many margins below the estimate. With fewer, a better λ is missed now and then.
MARGINS = 1.5
# The gain, as a share, that puts a choice in doubt. With less, most small tables refit every row at several λ.
DOUBT = 0.02
# The same once some λ has been refitted whole. Further λ then compile nothing, and wide curves have close rivals.
SETTLED = 0.005
# Where refits are too dear to tell, a curve that has surely risen by this share toward smaller λ is taken not to come
# back. Without that every large wide problem would be in doubt, for its λ that nearly interpolate.
WALL = 0.05

# The default call refits whole λ only if one takes at most this work: folds × rows × (coefficients + `ROW_WORK`).
BUDGET = 4e8
ROW_WORK = 64  # The loss of a row costs about as much as its products with this many columns.
FACTORING = 16  # To factor a face costs a refit as much again as its products, for every so many directions.

# With a piecewise-linear loss the default call spends this work, in about nanoseconds of a CPU, on whole λ.
ALLOWANCE = 2e9
# It may spend this much more on a least risk that is not exact. Smoothed risks near interpolation are far too low.
OVERDRAFT = 1e10
# What is left goes to the λ whose margin is above this share. No step follows the jagged risk of a small table.
CURVE = 0.01
