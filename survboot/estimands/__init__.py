"""From the requests of a design file to what is estimated.

`requests.py` turns each entry under `estimates` into estimands. A plain `Estimand` is computed
from rows of data. A `Composite` is a function of other estimands, and each kind has its own file:
`standardised.py`, `formula.py`, `across_waves.py`, `independence.py` and `wald.py`.
"""
