"""Quick routes for the estimator `donor-weights`, with one table of donors for each class.

The general way lists a class's donors once for each domain that has gaps in it. But donor j gains
M* gⱼ there, and gⱼ = d*ⱼ/Σd* − dⱼ/Σd is the same in every domain. So a domain's distribution is
that of its own rows, plus a *mixture* of the classes' tables of g, with the gaps' weights M*.

    places.py        Rows or donors in order of value, and their running sums
    tables.py        The tables of g, which all statistics of one variable share
    mixtures.py      Each domain's own rows and its M*, and their sums up to a cut
    crossings.py     Quantiles, from bins of the donors
    gini.py          The Gini coefficient, from bins of the donors
    own_rows.py      Its sums over the own rows, which the pass as observed shares
    among_donors.py  Its double sum over the donors of each two sources
    short_lists.py   Quantiles and Gini without bins, where each domain has few donors
    evaluator.py     The statistics that are made from these, and when the route applies
"""
