"""The covariances of result rows. They are found only when asked for, by estimating again.

matrix.py        Which rule each pair of rows takes, and Rubin's rule for implicates.
replicated.py    The cross terms of v₁ from replicates, under each estimator.
linearised.py    The cross terms of v₁ from the closed form.
second.py        The cross terms of v₂.
"""
