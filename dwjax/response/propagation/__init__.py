"""Expectation propagation (EP), which turns values of any family into Gaussian ones.

Each value is replaced by a pseudo-observation: a Gaussian value t with a known variance d.

1. Its cavity is the kriging of the latent field at its place from the other pseudo-observations
   (`cavities`).
2. The cavity times the value's own likelihood has some mean and variance. t and d are chosen so
   that the cavity times their normal density has the same (`pseudo_observations`).

At the fixed point, the score for the kernel's parameters is that of the Gaussian likelihood of t,
with t and d held still (`block_likelihood`, `scores`). Its curvature is not, since they move with
the parameters. So the curvature is found by differences (`objective`), and the score is integrated
along profiles as it is for the default adjustment (`posterior`).
"""
