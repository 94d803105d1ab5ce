"""Every tuned number of the default sweep, its calibration and its intervals, with its reason.

The penalties, the prior weights, the tempers and the rounds were tuned on real and simulated data.
`python -m bench priors` measures how much of the accuracy comes from that tuning.
"""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass

# The cells

NULL_PENALTY = 1e6  # so large that only the mean and the covariates are left


@dataclass(frozen=True)
class GridRow:
    """The cells of one kind. They differ only in their penalty, a ratio of noise to signal.

    The stack's prior reads it as that too, so a kind that has no such penalty should have just 1.
    """

    penalties: tuple[float, ...]  # increasing
    prior_weight: float  # of each cell in the stack, before its penalty is considered
    rows: float = 0  # times the temper. With fewer, that weight falls as their square
    follows: str = ""  # a cheaper kind that is like it: see `stack.is_outrun`
    # Only a kernel kind has these. Its kernel is the mean over them of exp(-rate x squared
    # distance), and the squared distance between two rows is 2 on average.
    rates: tuple[float, ...] = ()


_KERNEL_PENALTIES = (1e-4, 1e-3, 0.01, 0.1, 0.3, 1)
# A row for each kind of `sweep/kinds/`. Ridge must have the damped penalties and the ranking ones.
GRID = {
    # It has ridge and single effects as special cases, so it wins a tie with those. With more
    # weight it would also beat ridge where every column has a faint effect, and ridge is better.
    "mixture": GridRow((1,), prior_weight=50),
    # Spectra have almost no noise, so the kinds that suit them need very small penalties.
    "ridge": GridRow((1e-7, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10, 30, NULL_PENALTY), 1),
    # One cell competes with the others' many, so it has the weight of several.
    "leading": GridRow((1,), prior_weight=13, follows="ridge"),
    "damped": GridRow((0.1, 0.3, 1, 3), prior_weight=1.5, follows="ridge"),
    "marginal": GridRow((1e-4, 1e-3, 3e-3, 0.03, 0.3, 1, 3, 30), prior_weight=1.6),
    "joint": GridRow((0.01, 0.1, 1, 3), prior_weight=3, follows="marginal"),
    # It varies much from fold to fold, as the paper's does, so it needs more evidence to win.
    "sparse": GridRow((1e-5, 3e-3, 0.03, 0.3, 3), prior_weight=0.3, follows="joint"),
    # A weak effect shows little in held-out errors, and with few rows it cannot be found at all.
    "single": GridRow((1,), prior_weight=50, rows=160),
    "paper": GridRow((1,), prior_weight=0.1),  # it takes only one penalty
    # With few rows a kernel often wins by chance, so their prior is modest.
    "kernel": GridRow(_KERNEL_PENALTIES, prior_weight=0.3, rates=(0.25, 1, 2)),
    "screened_kernel": GridRow(_KERNEL_PENALTIES, prior_weight=0.1, rates=(0.25, 1)),
}

# Traits that have windows are many, and have few effects, so they get fewer cells.
WINDOW_GRID = {
    "null": GridRow((NULL_PENALTY,), prior_weight=1),
    "nearby": GridRow((0.5, 2, 8), prior_weight=8),
}
ALL_KINDS = ChainMap(GRID, WINDOW_GRID)

# Damping

# Twice a normal law's. Chance seldom takes a normal column past it, nor is a common variant there.
USUAL_KURTOSIS = 6.0
# Of the prior variance. If damping takes less, the damped kind would only repeat the ridge.
LEAST_DAMPED_SHARE = 0.05

# Kernels

SKETCH_SIZE = 1024  # buckets, which keep a squared distance to within about 4%
LARGEST_KERNEL = 6000  # rows, at which six folds' kernels take nearly a gigabyte
DRAWN_ANCHORS = 2000  # for more rows than that
ANCHOR_JITTER = 1e-8  # on their kernel's diagonal, as two of them may coincide
LEAST_KERNEL_SHARE = 0.05  # of the stack: less is not worth keeping training rows for
# A row's weight multiplies the rounding of a kernel in float32. Past this, on the most rows, that
# would come near the smallest penalty.
HEAVIEST_ROUNDED_ROW = 4
REACH_QUANTILE = 0.95  # of the held-out rows, which a kernel then serves in full
REACH_ROWS = 1000  # enough to find that quantile
# A kernel may move a prediction this many times as far as it moved nearly all held-out rows.
DEPARTURE_SLACK = 2.0
DEPARTURE_QUANTILE = 0.98

# Shortlists

# Columns are ranked by their coefficients in two ridge cells. With all but infinite shrinkage,
# those are the covariances with y. With a little, they allow for the other columns, as in HOLP.
MARGINAL_RANKING_PENALTY = NULL_PENALTY
JOINT_RANKING_PENALTY = 0.01
BIG_JOBS_RANKING_PENALTY = 3  # far fewer steps. What it misses, their mixture finds

# A list should be several times n, so that screening errs on the side of keeping a column. The
# bounds keep it long for few rows, and keep its Gram matrix affordable for many.
SHORTLIST_COLUMNS_PER_ROW = 3
SHORTEST_SHORTLIST = 4000
LONGEST_SHORTLIST = 8000

# The weighted kinds

MARGINAL_POWER = 3  # in the role of the paper's delta, whose default is 3 at p = 150 n

# A round is one ridge fit, whose coefficients' sizes give the next one's prior variances. It has a
# penalty, which is multiplied by sqrt(n) as the lasso's would be, and a power for the sizes: 1
# heads for the lasso, and a higher one past it.
JOINT_ROUNDS = ((0.3, 1.0),) * 2  # too few to drop a correlated group
SPARSE_ROUNDS = (
    *((0.025, 1.0),) * 5,  # find the lasso's columns
    *((0.07, 1.5),) * 4,  # then undo its shrinkage of the large effects
)
# Each round halves its list, to halve its cost. It stops at this many columns, or at n / 2, which
# is more effects than n rows can find.
FEWEST_REWEIGHTED_COLUMNS = 64
MOST_REWEIGHTED_COLUMNS = 1250  # at which it stops. More effects than that are for the mixture

# Single effects

SINGLE_EFFECTS = 5
SINGLE_EFFECT_ROUNDS = 3
SINGLE_EFFECT_VARIANCE = 0.03  # of y's. Several effects on one column add up to a larger one
SINGLE_EFFECT_COLUMNS = 128  # an effect that shows alone is among the most correlated
SINGLE_EFFECT_TAPER = 0.1  # a column gets its full odds once its utility is this far past the cut

# The mixture

FEWEST_MIXTURE_ROWS = 2500  # with fewer, the other kinds are as good, and cost no more
# Over the noise's, and times n. At 1, an effect is as large as its standard error.
MIXTURE_VARIANCES = (0, 1, 4, 16, 100, 1e4)
MIXTURE_START = 0.2  # what the effects of each law add up to at first, over the noise's variance
LEAST_MIXTURE_COUNT = 0.01  # of the columns that a law is expected to have, so it can come back
MIXTURE_PASSES = 12
MIXTURE_WAVES = 16  # in a pass. With fewer, the chance correlations between blocks would slow it
MIXTURE_LINKAGE_ROWS = 1024  # which give a block's correlations to about 0.03

# The paper's kind. It seldom has much weight, so its cost is capped.

PAPER_REPLICATES = 32  # one word of inclusion bits
PAPER_FOLD_REPLICATES = 10
PAPER_LARGEST_DIMENSION = 200

# The dense kinds' columns. A Gram matrix barely changes past some hundreds of columns for each row,
# so with many more than that they use a draw.

DRAWN_COLUMNS_PER_ROW = 500
FEWEST_DRAWN_COLUMNS = 1 << 17  # fewer would save no time that matters
LEAST_SAVING_OF_A_DRAW = 2  # times fewer columns than X has
DRAWN_RUN = 8  # neighbours that are kept together, as they share a cache line or a page
LEAST_VARYING_SHARE = 0.2  # of the drawn columns. With fewer, as for rare variants, all are used

# The solvers. The sizes are where their times cross on a CPU, and change no result by more than the
# tolerance does.

FEWEST_PACKED_ROWS = 2000  # for calls to be multiplied as integers
SMALLEST_ITERATED_ORDER = 700  # of the equations: the smaller of the rows and the columns
ITERATED_ORDER_PER_RESPONSE = 200
# At the smallest order, all of a sweep's factors take this many flops for each step that it would
# iterate. A device that could do more while a step is launched goes on factorising for longer.
FACTOR_FLOPS_PER_STEP = 4e7
LAUNCHES_PER_STEP = 8
LARGEST_GRAM = 8000  # rows, at which it takes half a gigabyte
STEP_SLOWNESS = 1.5  # a step waits for memory, so its flops take this much longer than a factor's
FEWEST_STEPS = 20  # hardly any system converges sooner, so a factor that is cheaper is used at once
MOST_STEPS = 3000  # enough for a condition number of 200,000 with the worst spectrum

# Of the length of A y. A small penalty magnifies what a residual does to new rows, so below 1 this
# is multiplied by a power of the penalty. Predictions are then within about 1e-4 sd(y).
RESIDUAL_TOLERANCE = 3e-5
TOLERANCE_POWER = 0.25

REORTHOGONALISED_BELOW = 0.5  # a larger penalty converges before rounding can slow it
LANCZOS_BYTES = 1 << 28  # of the vectors that are kept for that: some hundreds of steps' worth

# In log weight. A cell that is this far behind has under a millionth of the best one's.
RACE_MARGIN = 15.0
HOPED_GAINS = 2  # smaller penalties seldom gain more, in all, than this many times the last step
LEAST_FOLLOWED_WEIGHT = 0.02  # in the stack so far
LEAST_FOLLOWED_GAIN = 2 / 3  # of the mixture's. A kind is seldom that much better than its like
PAPER_MARGIN = 0.0  # on one fold. The paper's cell costs much and seldom adds, so it must lead

# The leading kind's scale needs a trace, which is estimated if it would cost more than these steps.
STEPS_FOR_AN_EXACT_TRACE = 1000
TRACE_PROBES = 8  # three times this many products bring it within a few percent

# From this penalty up, a list's Gram matrix may be formed in float32. Its rounding is about 1e-7 an
# entry. On collinear spectra, a tenth of this penalty would move predictions by 5e-5 sd(y).
# Weights multiply the rounding, so this is for each unit of their mean.
LEAST_ROUGH_PENALTY = 0.1

# Of a matrix's trace: with any less on its diagonal, rounding could make it indefinite.
LEAST_PENALTY = 1e-11

# The stack


@dataclass(frozen=True)
class Trust:
    """How the stack balances its prior against the held-out errors."""

    temper: float  # the power of the likelihood: below 1, as the errors are noisy and correlated
    focus: float  # how strongly the prior prefers the penalties near 1
    has_wild_rows: bool  # whether the errors have a t law, rather than a normal one
    # A mixture's own errors show which kinds complement each other, but that takes rows to learn.
    # With this many they count for half, and each kind's errors alone for the other half.
    mixing_rows: float = 200
    largest_error: float = 0  # that counts under a normal law, in the units that the cells fit


TRUST_FOR_NUMBERS = Trust(temper=0.4, focus=2.0, has_wild_rows=True)
# Squared error says less about classes, and their calibration mends a wrong penalty's scale.
# A t law would take a rare class for wild rows, and prefer the cell that ignores it.
TRUST_FOR_CLASSES = Trust(temper=0.06, focus=1.1, has_wild_rows=False, largest_error=2)
# Deviance residuals have light tails, and the calibration mends a wrong penalty's scale here too.
TRUST_FOR_SURVIVAL = Trust(temper=0.1, focus=2.0, has_wild_rows=False, largest_error=8)

# The prior favours half signal, where its factor is 1, and a faint signal or none.
FAINT_PENALTY = 10  # or more
FAINT_PRIOR = 4.0
PRIOR_FLOOR = 0.01  # where there is little noise the evidence is overwhelming, so this is enough

HOPELESS_ERROR = 100  # times the best kind's mean square: such a kind is left out of the mixture

LEAST_ERROR_DF = 4  # of the errors' t law, whose tails are heavy enough that no wild row decides
MOST_WILD_ROWS = 20  # that it can ignore. More are a rare outcome, and so are the signal
ERROR_SCALE_STEPS = 8  # of EM for its scale: a fixed number, so that every cell gets the same
# Of the largest squared error. It is added to all, so that rounding cannot rank exact fits.
ERROR_FLOOR = 1e-24

# A user's grid has a simpler stack.
GRID_TEMPER = 1 / 3
NEGLIGIBLE_SETTING = 0.005  # of the largest weight: such a cell is not worth fitting

# Panels

# The ways of choosing, between which the folds decide. Each is the spread (see `greedy.py`) with
# which columns are chosen, and that with which they are refitted. Spectra need nearly none.
PANEL_SPREADS = ((0.25, 1e-4), (1e-7, 1e-7))
PANEL_CANDIDATES = 384  # of a fold's listed columns
PANEL_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500)  # whose errors are reported too
LARGEST_PANEL = 1000  # the time grows as the cube of the size
STAND_INS = 3

# Windows

WINDOW_SHORTLIST = 256
# For `panels.cut`: one way of choosing, the candidates, and the least gain as a share of y's
# variance.
WINDOW_CUT = ((0.03, 0.01),), 128, 5e-5
MOST_WINDOW_WEIGHTS = 64
FEWEST_WINDOW_ROWS = 20  # which can just size a 95% interval
WINDOW_SHUFFLES = 64
TAIL_SHUFFLES = 16  # the best of those, to which an exponential tail is fitted

# Traits that share

BORROWING_VARIANCES = (
    0,
    0.03,
    0.1,
    0.3,
    1,
)  # of all of a trait's loans together, in standard units
BORROWED_DIRECTIONS = 32  # the principal components of the traits' predictions that are used
SHARING_SHRINKAGES = (0, 0.1, 0.3, 0.6, 1)  # of the errors' correlations towards 0
SHARING_PRIOR_ROWS = 0.1  # for each trait: rows of unrelated errors, which keep those invertible
LEAST_SHARING_EIGENVALUE = 0.05  # at the start, as the pairs' correlations may disagree
MOST_SHARING_STEPS = 20  # of EM
SHARING_WORK = 4000  # for each value of y, which holds EM to a small part of the traits' own time
FEWEST_SHARING_ROWS = 100  # for a quantile that calibrates the sds

# The widths of the intervals for numbers

# For the constant, the power of novelty, and the slope and the curve in the prediction's sds. A
# row's predictive sd under ridge regression grows as its novelty, and half that power did best.
WIDTH_PRIOR_MEAN = 0.0, 0.4, 0.0, 0.0
WIDTH_PRIOR_SD = 100.0, 0.2, 0.15, 0.1
WIDTH_POWER_RANGE = 0.1, 1.0  # an unusual row always gets a wider interval, but at most in step
WIDTH_TAIL = 0.02  # the parabola is flat beyond the predictions that leave this share outside
# A row at the very centre still has the noise. Saved models rely on this one, so it cannot change.
LEAST_NOVELTY = 0.5

# Classes, which are fitted by least squares on their indicators

LOG_ODDS_PER_PROBABILITY = 4.0  # the slope of the logit at 1/2
# A row's information about its log odds. It is at most 1/4, and far less where X nearly separates.
CLASS_INFORMATION = 1 / 16
# Wrong labels that the calibration allows each class. Least-squares scores stop near the labels,
# so they need a steeper slope than logistic fits to be as sure, and get half of their allowance.
CLASS_DOUBT = 0.25
SHIFT_PRECISION = 1.0  # of the calibration's prior on each class's correction to its log odds
LARGEST_CLASS_SLOPE = 20.0  # bounds how far it stretches scores that hardly vary
EVENTS_PER_COVARIATE = 10  # with fewer rows of the rarest class, noise could separate the classes
COVARIATE_SLACK = 30.0  # log odds beside X can be several times those of a covariate alone

# Survival

# Even a known hazard leaves a time mostly to chance, so every penalty is this many times larger.
SURVIVAL_NOISE = 3.0
# Of the log hazard ratio for one sd of a covariate. It keeps that of a level without events finite.
HAZARD_COVARIATE_SD = 2.0
# The link has already given the scores about the right slope, so the calibration's is near 1.
HAZARD_SLOPE_SD = 0.4
LEAST_HAZARD_SLOPE = 0.1  # at 0 the order of the rows would be lost, and below it reversed
