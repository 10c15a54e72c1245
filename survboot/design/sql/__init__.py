"""What SQL about one row means: one translation, for conditions and derived variables alike.

`spec/syntax.py` reads the text into a tree. Here the tree is bound to a sample's columns, and
becomes a program of array operations, which runs on the full sample and on the replicates.

    translation.py   from a node of the tree to its meaning: start here
    terms.py         the kinds of value, and how one is read as another
    inputs.py        columns and literals
    arithmetic.py    operators and functions of numbers
    texts.py         operators and functions of text
    comparisons.py   =, <, IN and the like
    dates.py         text that holds a date or a time
    choices.py       CASE, coalesce, greatest and least
    program.py       the steps that are left to each replicate
    slopes.py        the derivative of each operation, for linearisation
    chain_rule.py    the derivatives of a whole program, or the part of it that jumps

A missing value, and whatever is undefined, passes through every operation. Only IS, `coalesce`, and
an AND or OR that its other side decides, make a known value of it.
"""
