"""The second component, v₂: the variance of who responds, which replicates cannot see.

Replicates estimate v₁, the sampling variance given who responded. v₂ matters where the sampling
fractions are large, and in a take-all stratum it is the whole variance.

    component.py          Adds v₂ to the rows, or warns where it is left out.
    later_phases.py       The part that a `subsample` step adds, which is never left out.
    phase_cautions.py     Warns where that part cannot be added, as in a file of weights.
    closed_form.py        v₂ of functions of totals, from the two files below.
    item_nonresponse.py   The part of an imputed variable (Haziza and Rao).
    weighting_shares.py   The parts of the weighting steps, for any linearised variable.
    unit_nonresponse.py   The term of each such step.
    responding_units.py   That term under `per`, with `within_units.py`.
    sparse_residuals.py   What those terms need to serve many results at once.
    from_derivatives.py   v₂ of any other result that has a derivative.
    chain_errors.py       Its imputations' part, from `rule_errors.py` and `prorated_errors.py`.
    donor_errors.py       That part for the shares and ranks of a hot-decked variable.
    simulation.py         v₂ of a chain that draws its values, or has no derivative.
"""
