"""The constants that shape a fit's statistical answer, each with what supports it.

"Simulated" marks a value that was set by simulations with a known truth, and "real logs" one that was chosen
with the seven public logs in view. Any other is a judgement, with its reason. docs/method.md has the context.
Tolerances, iteration limits and budgets of time or memory are beside the code that they govern.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The statistical constants. A precision is on the summed loss, with standardised features."""

    # Priors.

    # Of a coefficient. A standard deviation of 10 hardly shrinks it, but keeps it finite under separation.
    feature_precision: float = 0.01
    # Of the history's coefficients, which are about 1 in size. A short log must not let them run away.
    history_precision: float = 1.0
    # The share of τ for the history's loadings. Those features are made of a type's own choices, so a slope
    # for each type would explain when it happened to buy. That predicted worse, and crowded out its tastes.
    history_tau_share: float = 1e-4
    # Of the intercepts' precision, on their trend. It keeps the slopes finite if the line fits every item.
    trend_precision_share: float = 1e-3
    # The squares of the pseudo-observations that keep a learned prior variance from vanishing.
    pseudo_square: float = 0.1
    pseudo_effect_square: float = 0.01
    # The second start of the intercepts' prior variance, for items that meet only their neighbours in
    # quality. It is tried if the median item has enough purchases; with fewer it could only overfit.
    wide_variance: float = 100.0
    purchases_for_wide_prior: float = 3
    # A prior variance, or a spread of intercepts, has changed if it has grown by this factor.
    clear_widening: float = 1.25
    # For `mle`, whose likelihood has no maximum if a type never chose an item. A standard deviation of 30.
    mle_ridge: float = 1e-3

    # Pruning. A factor's signal is the share of its second moment that is in its means, not its variances.

    # A factor is dropped if it has less signal, or moves the logged utilities by less. The second test is
    # for power-law frequencies, under which a dead factor keeps its signal (simulated).
    collapsed_signal: float = 1e-3
    negligible_utility: float = 0.02
    # Yet it stays if it moves one type's utilities by this much, at this ratio of signal to noise, so that
    # a small group keeps its tastes (simulated).
    noticeable_utility: float = 0.1
    noticeable_ratio: float = 10

    # Choosing the rank and the shrinkage.

    spare_signal: float = 0.02  # a factor with less has found nothing to do, so the rank need not grow
    weak_signal: float = 0.5  # one with less is near the threshold of detection
    fading_signal: float = 0.85  # one that keeps a smaller share of it in an iteration may be on its way out
    collapsing_signal: float = 0.6  # and with a smaller share than this, it is about to be pruned
    # The candidate with many weak factors, and the shrinkages that it tries in turn (real logs).
    many_factors: int = 15
    weaker_shrinkages: tuple[float, ...] = (0.8, 0.6, 0.45, 0.3, 0.2)
    # Their common τ. Such a factor moves utilities by about ½; results change little from ⅛ to 1.
    shared_tau: float = 0.25
    few_factors: int = 3  # of the last candidate, which is for tastes that can only just be detected
    # By how much a row's step may move its utilities. Results change little from 0.3 to 1.
    trust_radius: float = 0.7

    # The variance of a utility that is due to omitted factors.

    omitted_prior_deviation: float = 0.5  # shrinks its measurement, where few (type, item) pairs recur
    omitted_attenuation: float = 1.5  # undoes the attenuation by the logit's curvature (simulated)
    max_omitted_variance: float = 2.0

    # Hierarchical Bayes.

    # Huang and Wand's ν. At 2 all correlations are equally likely; more pulls noisy ones gently towards 0.
    wishart_degrees: int = 16
    # With so many observations for each part-worth, a type's posterior is all but normal and needs no chain.
    observations_for_normality: float = 10
    # The chain gives items no residual factors. It is not tried if those have more than the first share of
    # the variance, and may lose on held-out rows only if they have less than the second.
    max_residual_share: float = 0.75
    slight_residual_share: float = 0.05

    # Categories.

    first_deviation_variance: float = (
        0.01  # of a category's coefficients: the start, and a pseudo-observation
    )
    shared_rank: int = 7  # the most factors that categories share: one SIMD vector, with the intercept
    min_repeat_purchases: int = 10  # a category with fewer cannot show tastes of its own
    # If categories with their own factors have this share of the purchases, one shared factor is tried too.
    min_covered_share: float = 0.5
    correction_ridge: float = 100.0  # at first, on what the categories' own fit adds to the intercepts
    negligible_member_utility: float = 0.01  # a member whose factors move utilities by less gets no row

    # Whether a visit buys. Levels are in log odds.
    season_periods: float = 6  # over which a season's level changes; a promotion is shorter
    years_for_cycle: float = 1.25  # from which a log is searched for a yearly cycle
    cycle_width: float = 21 * 86_400  # seconds, over which the time of year is much the same
    first_level_variance: float = 0.01
    pseudo_level_square: float = 1e-5
    negligible_levels: float = 0.05  # a standard deviation below which a model has none
    dissimilarity_spreads: tuple[float, ...] = (0.1, 0.2, 0.3)  # between categories, all equally likely
    plausible_errors: float = 2  # standard errors by which an estimate of λ may lie beyond its bounds
    # Log Bayes factors of λ = 1. A log with times or stores leaves it below the first. Any other needs the
    # second, and a λ below the third, since tastes that a fit misses can mimic a slightly lower one.
    evidence_for_plain: float = -0.5
    evidence_against_plain: float = -5
    nearly_plain: float = 0.8
    # How far an item's own slope moves its utility, as a share of how far all the common coefficients do. A
    # category has too few items to tell. On weekly sales, results change little from 0.3 to 1 (real logs).
    slope_spread: float = 0.5

    # Hidden segments.
    free_deviations: tuple[float, ...] = (1, 2, 4)  # of the prior on their offsets, tried in turn
    first_offset_deviation: float = 0.3
    # At first, in the ways in which types differ. Results change little from 0.6 to 1.5 (simulated).
    offsets_along_factors: float = 1.0
    most_segments: int = 16  # that are measured
    share_precision: float = 1.0  # of their log shares, and of those shares' slopes on the types' factors
    mixing_factors: int = 7  # the strongest, which a type's mix follows
    trusted_factors: float = 0.02  # for each purchase, up to which the types' factors are not overfitted
    # Hidden tastes flatten a plain logit, so the scale is 1 plus a square. A priori it is about 1.5.
    first_scale_root: float = 0.3
    scale_root_precision: float = 2.0
    # They must lower the held-out loss by this share of it, and by this much in all. Tastes that a fit has
    # shrunk away leave a mixture too, but a faint one (simulated). A first look needs only a part of that.
    least_segment_gain: float = 0.002
    least_segment_evidence: float = 6.0
    promising_share: float = 0.3
    # Tastes for attributes. A priori they move utilities about as much as the logit's own noise does.
    attribute_segments: int = 32
    attribute_variance: float = 1.64
    log_spread_precision: float = 2.0  # of each attribute's own
    log_odds_for_attributes: float = 1.0  # a priori

    # Standard errors.

    # A --lambda above this ridge, a prior standard deviation of about 3, biases coefficients too much.
    harmless_ridge: float = 0.1
    max_variance_inflation: float = 1e5  # beyond it, a feature is taken to be collinear with others
    # Posterior variance in a coefficient attenuates it more than other noise does: by the feature's kurtosis
    # to first order, which is 3 if it is normal, and by about 4 when simulated.
    coefficient_noise: float = 4
    # The share of the types' true variance in a coefficient that a fit sees. Other factors absorb the rest
    # (simulated).
    heterogeneity_seen: float = 0.8
    bias_error: float = 0.3  # how far the estimate of the attenuation bias may be out, as a share of it
    # There is no standard error if the attenuation is above this, and the bias is so many standard errors.
    max_attenuation: float = 0.05
    dominant_bias: float = 2

    # The trend of intercepts in features that a model records for unseen items.

    trend_f_statistic: float = 10  # chance gives this about once in a hundred times, with the fewest items
    trend_degrees_of_freedom: int = 10  # the fewest

    # Warm starts.

    max_growth: float = 2  # a log that has grown or shrunk by more has its shrinkage chosen anew
    min_known_items: float = 0.9  # the share that a log must have for the earlier intercepts to be a guide
    # If more visits without a purchase were expected, a log that has none holds purchases only: e⁻⁵ is 0.7%.
    max_missed_no_purchases: float = 5.0


TUNING = Tuning()
