"""The default adjustment: a quasi-likelihood Q, in which the Godambe information varies with θ.

With sensitivity H(θ) and variability J(θ), the quasi-score and the Godambe information are

    U = H J⁻¹ ∇ℓ,    G = H J⁻¹ H.                                                         (1)

U has mean zero, and its variance and expected slope are both G, as for a true score. With several
parameters it is not a gradient, so it is integrated along one profile at a time. Order the
parameters from the least well determined to the best, and measure them from a reference point. That
is θ̂, unless θ̂ lies far out on a plateau of ℓ. Names in brackets are modules of this package.

Profile a varies parameter a. It holds those before a at the reference (`reference`), and maximises
ℓ over those after a. It is evaluated at a few points x, called knots (`profiles`). At each knot,
the normal likelihood with gradient U and precision G is

    N(m, LLᵀ),    LLᵀ = G⁻¹ with L lower triangular,    m = x + G⁻¹U,    z = L⁻¹(x - m).    (2)

From it (`tabulation`) come the log likelihood of parameter a, with the later ones integrated out,

    q_a(x_a) = ∫ -z_a / L_aa dx_a,                                                         (3)

and for each later b and each c between a and b, the conditional mean, regression slope and log sd

    μ_b = m_b + Σ_(i ≤ a) L_bi z_i,    β_bc = L_bc / L_cc,    λ_b = log L_bb.               (4)

Rotate and scale the axes so that L = 1 at the reference, where m = m̂. The changes in (4) along the
earlier profiles are taken to add, which gives μ_a and λ_a at any x. Then (`tables`)

    Q(x) = Σ_a [q_a(m̂_a + (x_a - μ_a) exp(-λ_a)) - λ_a].                                   (5)

Where G is constant, Q is the normal likelihood N(m̂, G⁻¹). `build` runs these steps.
"""
