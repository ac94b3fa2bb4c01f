"""Every tuning constant of `estimate`, with the reason for its value."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A scale below is the tail's: the distance over which its probability falls by a factor e."""

    # Rounds.
    #: Payoffs in the pilot: enough to rank scenarios by a few factors.
    pilot: int = 4000
    #: The most picks in a pilot. Past that they get more paths.
    pilot_picks: float = math.inf
    #: Fewer payoffs than this are not worth starting on.
    least_request: int = 200
    #: Toward a tolerance, a round multiplies the payoffs so far by at most this, and by the second
    #: while a check fails or a bias looms.
    #: More would overshoot further, and less would refit more often.
    growth: float = 2.5
    unsure_growth: float = 2.5
    #: The last rounds aim at this multiple of the payoffs that the tolerance seems to need, as
    #: errors fall a little faster than that at first. They grow by at least the second.
    aim: float = 0.95
    least_growth: float = 1.2
    #: Among several levels, a lagging one is favoured by its lag to this power, times the share of
    #: the payoffs that are spent already. A large round that favoured it as much would overshoot.
    catch_up: float = 6.0
    #: A budget goes out in this many large requests, after a few small ones.
    requests: int = 5
    #: Request j of n ends at the share (j / n) to this power, so that the early ones are small.
    pace: float = 1.3
    #: The share of a budget's last request that goes to follow-ups, that of the one before, and so
    #: on. They come late, when the proxy knows where they belong.
    follow_up_shares: tuple[float, ...] = (1.0, 0.55, 0.3, 0.0)
    #: The share of first looks in a round toward a tolerance.
    screening: float = 0.6
    #: Picks held at a time, on a budget and toward a tolerance, and the most numbers in their
    #: scenarios. These bound the memory.
    most_picks: tuple[int, int] = (2**17, 2**15)
    most_numbers: int = 2**22

    # Picks.
    #: The share of picks that ignore the proxy, as a rule and at the most.
    defensive: float = 0.2
    most_defensive: float = 0.7
    #: Picks wanted in a request for the proxy's sake: a base, and more for each factor.
    training: int = 600
    training_a_factor: int = 60
    #: A first look should put an ordinary scenario this many standard errors below the VaR.
    clearance: float = 3.0
    #: No run screens for regions that hold less than this share of the tail.
    least_region: float = 0.03
    #: Independent means in a follow-up, whose scatter gives its noise.
    replicates: int = 8
    #: Follow-ups wanted in all: at the least, and where the proxy is so good that fewer and deeper
    #: ones cost no variance.
    least_followed: int = 30
    ample_followed: int = 80
    #: The prior chance that the proxy is quite wrong about a scenario, as a share of the tail.
    doubt: float = 0.2
    #: The most effort on such scenarios, against that on the others, until one has been found.
    suspects: float = 0.15
    #: First looks that plainly contradict the proxy are all followed up, with up to this share.
    contradictions: float = 0.3
    #: The least chance of a follow-up, as a share of the mean chance. It bounds the weights.
    least_chance: float = 0.05

    # The blur.
    #: The bandwidth is this times the cube root of the standard error, both in scales. Its bias
    #: then falls as fast as the error wherever the proxy improves at all.
    bandwidth: float = 1.5
    widest: float = 1.0
    #: The share of the squared bandwidth that inner noise takes, as planned and at the most.
    noise_share: float = 0.5
    most_noise_share: float = 0.85
    #: A given set is as good as counted where this share of it is followed up.
    census: float = 0.3
    #: A bias that shows shrinks later bandwidths by this factor.
    refinement: float = 0.7

    # The interval.
    #: A difference within this many standard errors of zero is taken for chance.
    chance: float = 2.0
    #: The bias that a kink at the VaR leaves, for each bandwidth and unit of relative bend. It is
    #: E max(N, 0), where the proxy has rounded the kink off.
    kink_bias: float = 0.4
    #: Kinks are looked for within at least this many scales of the VaR. There, a relative distance
    #: from a parabola vouches for this many times as large a bend: 12 for a sharp kink, and more
    #: for one that is rounded off.
    kink_reach: float = 0.7
    bend_a_stray: float = 40.0
    #: The bias that a jump may leave, for each unit by which the proxy shows it. It shows a part.
    jump_bias: float = 2.0
    #: The share of the correction's variance that the regression does not have already.
    shrinkage: float = 0.4
    #: On a budget the pool aims to add this share to the variance, within the bounds below.
    pool_variance: float = 0.04
    #: Scenarios in the pool for each payoff, and those that a budget's last pool may have anyway.
    pool_a_payoff: float = 12.0
    free_pool: int = 2_000_000
    #: Toward a tolerance, the pool is this multiple of the size that costs least when a scenario is
    #: as dear as a payoff.
    pool_bias: float = 1.0
    #: Scenarios that the pool has at the least: in the tail, and in all.
    pool_tail: int = 200
    least_pool: int = 16_000

    # What is reported.
    #: A gap from the user's own proxy is damped as noise with this share of its variance. More
    #: would gain on an exact proxy, and lose on one that is off by a standard error or two.
    deference: float = 0.6
    #: Of so many first looks at large losses, one at least is taken to lead to a follow-up.
    blind_margin: float = 1.5
    #: A run toward a tolerance ends with this many times the payoffs that would just meet it
    #: on a budget.
    overshoot: float = 1.8

    # Contributions.
    #: Numbers kept of a request's first looks, and again of its follow-ups, and the lines that are
    #: kept however many parts there are. A race keeps four times the first.
    part_numbers: int = 2**21
    least_part_lines: int = 256

    # The race on a given set.
    #: It starts once it would match the proxy's precision for this multiple of the payoffs so far.
    race_funds: float = 4.0
    #: A scenario this many standard errors from the VaR is on its side of it.
    race_clearance: float = 3.5
    #: Its resolution shrinks by this factor at a time, so it overshoots by a third or so.
    race_step: float = 1.25

    # The checks.
    #: The least effective number of follow-ups at the VaR.
    least_effective: float = 4.0
    #: The least effective number of events in the payoffs. Fewer do not show their variance.
    least_events: float = 4.0
    #: The most noise in a follow-up, in scales, through which the tail can still be seen.
    coarsest: float = 2.5
    #: For that, a scale counts as at least this share of the way from the median to the VaR.
    flat_tail: float = 0.02
    #: Quantiles this many times steeper at the VaR than around it get an allowance, and this many
    #: times steeper are a gap.
    usual_steepness: float = 1.25
    gap_steepness: float = 4.0
    #: This many equal losses at the VaR are an atom.
    most_ties: int = 8
    #: The ES has a variance if the tail index is below 1/2. An estimate must be below this.
    light_tail: float = 0.47
    #: The least budget worth trying: at all, and for each squared scale in a payoff's variance.
    least_budget: float = 5000
    budget_a_depth: float = 40
    #: Unless `max_payoffs` says that payoffs are dear, no run stops before this many, which show
    #: rare payoffs and steps in the loss that fewer would not. Until then rounds grow by this.
    thorough_payoffs: int = 150_000
    early_growth: float = 6.3
    #: A verdict on the loss is final after this many requests in a row, and this many payoffs.
    strikes: int = 3
    verdict_payoffs: float = 9e5
    #: Inner noise that still hides the tail after this many payoffs ends the run.
    unresolved_payoffs: float = 2e8

    # The proxy.
    #: A term found by search must explain this much more, in squared standard errors, than the
    #: best of as many useless ones would: 2 ln(candidates).
    discovery: float = 5.0
    #: Knots on an axis at which the proxy may always have a kink.
    hinges: int = 12
    #: Searches in a fit, the terms that one may add, and the most terms in all.
    searches: int = 5
    terms_a_search: int = 40
    most_terms: int = 400
    #: Nothing is searched for once the fit leaves only this share of the valuations' variance.
    good_fit: float = 1e-5
    #: No search takes terms times picks past this, which bounds a fit's memory and time.
    most_entries: int = 2**23
    #: Steps toward the prior variances with the greatest evidence.
    evidence_steps: int = 8
    #: The degrees of freedom of the Student prior that lets one term stand out from its group.
    prior_freedom: float = 4.0
    #: With more factors than this, only this many get curves of their own.
    curved_factors: int = 24


#: Where a payoff takes nanoseconds, the time goes to rounds and to picks, so there are fewer.
CHEAP_PAYOFFS = Settings(
    pilot=32_000,
    growth=6.3,
    aim=1.15,
    least_growth=1.4,
    pilot_picks=1000,
    pool_variance=0.15,
    defensive=0.3,
)
