"""Prorating: a row's imputed parts are scaled so that all its parts add up to its total."""

from survboot.chain.step import ChainStep


class Prorating(ChainStep):
    """One entry under `prorate`."""
