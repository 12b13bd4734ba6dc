"""The constants that were tuned on data. Each comment names what goes wrong without the constant.

A name in quotes is a null of `python -m bench.rates grid` or `hard`, which then gives false hits.
"""

# "gross values": up to this many at each end of a column are gross, if they lie so many times the
# range of the others beyond that range. More of them seldom fall in one sample by chance.
MOST_GROSS, FENCE = 30, 5
# They are looked for, at the cost of a pass, only where the other values have under the first share
# of the variance, and clipping at one standard deviation leaves under the second. It leaves 0.52 of
# a Gaussian's variance, and 0.35 of a t3's.
LEFT_BY_OTHERS, MOST_LEFT = 0.07, 0.25

# A single test's choice between that score and the exact t, and the warnings about the exact t.
# "wider small sample": below this share of the other's rows, a sample can hide noise that is wide
# enough to give false hits. Such noise is then looked for at this level.
UNBALANCED, HIDDEN_LEVEL = 0.6, 0.1
HARMFUL_FACTOR = 1.15  # "unequal variances": a factor of t^2 that doubles the level of a small scan
SLIGHT_FACTOR = 1.03  # the same, where a single test chooses: a true difference alone gives less
JOINT_COLUMNS, ROWS_A_JOINT_COLUMN = 32, 4  # "heavy tails": their kurtosis is taken together
# A feature that is wider in one sample, with this times its kurtosis in the other, has far rows. If
# three values of 100 are errors of 12 standard deviations, the exact t can reject 0.57 of nulls.
FAR_KURTOSIS = 2
# "series", single test with covariates: once the design is seen to be a series, the noise is taken
# to be one at this level.
LEVEL_IN_SERIES = 0.15

# Warnings about shuffles.
HEAVIER = 1.2  # "unequal tails": the smaller sample's kurtosis over the other's
FEW_COVARIATES = 0.9  # "outliers": if they leave less of the rows, they spread each large one

# The search for sources. Its ridge keeps the fit defined at any p / n, and with constraints.
SOURCES_RIDGE = 0.3
# From this leverage on, a residual shows less than half of its row's noise. Without the check, the
# exact t rejects 0.22 of single tests whose rows and noise share a t3 scale, at p / n = 1 / 3.
HIGH_LEVERAGE = 0.5
