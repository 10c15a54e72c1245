"""To be drawn."""


def draw(draft, dice):
    pass
