"""Plain explanations of the method's words and settings, for the folded part of the report."""

METHOD = (
    "The chains follow Langevin dynamics with no accept-reject step, so each has a bias from its step size "
    "and its burn-in. The run removes that bias by levels. Level 0 has the largest step, and each further "
    "level halves the step and lengthens the burn-in. The estimate is a sum of terms. Term 0 is the average "
    "of the chains at level 0. Term 0-1 is a correction: the difference between paired chains at levels 1 "
    "and 0. Term 1-2 is the next correction, and so on. The term called tail stands for all further "
    "corrections, of which it runs a random few."
)
FALLBACK = (
    "The run used independent chains of Hamiltonian Monte Carlo, with an accept-reject step. Its errors come "
    "from the spread between chains. Below, these chains are called level 0 or term 0. Settings for other "
    "levels had no effect."
)
SETTINGS = {
    "seed": "The seed of all random numbers.",
    "gradients": "Whether gradients of the log density are exact, from subsamples (svrg) or approximate.",
    "samples": "How long each chain is averaged over, in steps of level 0.",
    "burn_in": "How many steps a chain of level 0 discards at its start.",
    "burn_in_per_level": "How much longer the burn-in is at each further level, in steps of level 0.",
    "step_size": "The step of level 0, in the transformed coordinates (see precondition).",
    "friction": "How quickly a chain's velocity is replaced by a random one.",
    "kick_limit": "The most that the gradient may change a velocity in one step. A larger change (a kick) is "
    "scaled down (tamed), to keep chains stable. Finer levels correct for this.",
    "rebound": "Whether a chain that leaves the posterior's support turns back.",
    "thinning": "The number of steps between evaluations of the reported quantities.",
    "minibatch": "The number of data rows in each subsample.",
    "anchor_every": "The number of steps between exact gradients.",
    "expanded": "Whether each subsample estimates only what a quadratic in the parameters leaves out.",
    "gradient_noise": "At most about this much variance is added to a gradient by subsampling. The gradient "
    "itself has a variance of 1 in each coordinate.",
    "control_variates": "Whether functions with a known mean of zero are subtracted, to cancel noise.",
    "dtype": "The floating-point precision of the chains.",
    "keep_draws": "How many draws are stored from each chain and level.",
    "quantiles": "The probabilities of the quantiles in the tables.",
    "leapfrog_steps": "The steps in each trajectory of Hamiltonian Monte Carlo. Here samples and burn_in "
    "count trajectories, and there are no further levels.",
    "precondition": "The kind of change of coordinates that makes the posterior easier to sample, as Stan's "
    "mass matrix does.",
    "chains": "The number of chains of level 0 in each replicate.",
    "replicates": "The number of independent repeats. Four times as many halve the Monte Carlo errors.",
    "target_ess": "The effective sample size that was asked for.",
    "minutes": "The sampling time that was asked for.",
    "level_fraction": "The number of pairs of chains in term 0-1, divided by the setting `chains`.",
    "level_decay": "Each further correction has this many times fewer pairs of chains.",
    "richardson": "The assumed ratio of one correction to the one before. It changes only the noise.",
    "max_level": "The finest level allowed. Such a limit leaves some bias.",
    "fallback": "Whether ordinary MCMC may take over where the unbiased method is unreliable.",
}
