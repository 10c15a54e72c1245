"""The `prorate` entries of a design file."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from survboot.spec.fields import Model, Name, Names


class Prorate(Model):
    # Scales a row's imputed parts, so that all its parts add up to its total.
    parts: Annotated[Names, Field(min_length=1)]
    total: Name

    @model_validator(mode="after")
    def _total_is_no_part(self) -> Self:
        if self.total in self.parts:
            raise ValueError(f"`{self.total}` is the total. Remove it from `parts`.")
        return self
