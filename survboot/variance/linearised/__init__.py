"""Linearisation: a result's variance from its derivatives, with no replicate drawn.

Let θ(a) be what a replicate computes from its factors a: the weighting, the imputation, the derived
variables and the statistic. Row i's *linearised value* is

    zᵢ = ∂θ/∂aᵢ  at a = 1

and the sampling variance v₁ is that of the plain sum of z. This is the method of Demnati and Rao
(2004), and the limit of the bootstrap as its factors are damped towards 1.

    values.py           finds z, by one backward pass through the steps' derivatives
    variance_of_sum.py  gives the variance of the sum of z, over all stages
    figures.py          makes the rows' figures, and leaves the rest to the bootstrap

Each step's `derivatives` stand beside its `apply`, in the form of `arrays/derivatives.py`.
"""
