"""Sizes past which a request is refused before it allocates; docs/accuracy.md lists them."""

from decimal import Decimal

from .errors import InfeasibleError

DIMENSION = 1_000_000
EXPOSURES = 50_000_000  # non-zero entries of an exposure matrix
DENSE_CELLS = 200_000_000  # entries of a dense matrix: an exposure, covariances, or levels by components
DRAW_CELLS = 4_000_000_000  # numbers returned by one call to rvs
SCENARIOS = 500_000_000  # of a simulated loss
CONTRIBUTIONS = 40_000_000  # levels times components, in one call
SCATTER_POINTS = 20_000_000
ALL_SUBSETS = 20
FILE_BYTES = 100_000_000
FILE_CELLS = 20_000_000
DENSITY_STATES = 20_000_000
SUBSET_SUM_DIMENSION = 20  # inclusion-exclusion
COVER_DIMENSION = 14  # positive sums over subsets, which cost 3^d
REPLICATES = 1_000_000  # of a bootstrap
PAYMENTS = 10_000_000  # default premium dates
PAIRS = 2_000_000  # distinct kinds of pair in one matrix
PAIRS_ON_CLOCKS = 128  # the same on random clocks, where each takes about a second
MARGINS_ON_CLOCKS = 2_000  # distinct margins in one summary there, such as mean()
INVERSIONS_ON_CLOCKS = 100  # values drawn there by a root search each, where rejection does not serve
LEVELS_ON_CLOCKS = 20_000  # conditional levels in one of Rosenblatt's transforms there
MOMENT_ORDER = 1_000_000
MIXTURE_WEIGHTS = 5_000_000
LOG_TERMS = 1_000_000_000  # terms added in log space for one count law or one list of shock rates
COUNT_OPERATIONS = 20_000_000_000  # conditioning on nested factors
LOSS_OPERATIONS = 200_000_000_000  # the same for an exact loss; a tenth of it unless the caller insists
LOSS_VALUES = 2_000_000  # multiples of the common unit of the amounts
SWAP_OPERATIONS = 3_000_000_000  # for the loss at each of the times that a swap needs
SYSTEM_GROUPS = 10_000  # paths or cuts of one system
SWAP_DATES = 20_000
QUOTES = 500  # spreads behind one curve; each takes a root search over all the earlier pieces
QUOTES_IN_TABLE = 200_000  # names times maturities, of which each takes about two milliseconds
REGRESSION_PARAMETERS = 2_000  # all the free numbers of one regression; its information matrix is dense
STRATA = 1_000  # each has a baseline of its own
BASELINE_CUTS = 1_000  # times at which a piecewise constant baseline hazard may change
COVARIATE_COLUMNS = 1_000  # once each category is coded as columns of zeros and ones
DESIGN_CELLS = 200_000_000  # rows times columns of the coded covariates
FIT_PARAMETERS = 5_000  # free parameters of one fit, whose curvature is a dense matrix
FIT_SCORES = 1_000_000_000  # rows times free parameters
FIT_PAIRS = 50_000  # pairs of components in a pairwise fit
AUTO_DIMENSION = 60  # columns for exposure="auto", which fits every pair
STATISTICS = 2_000  # entries of one statistic of a fit; each takes two more models for its interval
CALIBRATED_PARAMETERS = 500  # that with_corr varies; each takes a matrix of correlations in every step
COUNT_CLASSES = 200  # columns of the counts in fit_counts
COUNT_CELLS = 1_000_000  # periods times classes there


def require(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse ``size`` of ``what`` if it is past ``limit``."""
    if size > limit:
        shown = f"{int(size):,}" if size < 1e15 else f"{Decimal(str(size)):.2g}"
        raise InfeasibleError(f"{what} is {shown}, past the limit of {limit:,}; {remedy}.")
