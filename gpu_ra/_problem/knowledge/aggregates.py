"""A total that is not the sum: the product of the risks, or their greatest or least."""

from dataclasses import dataclass, replace
from typing import Self

from gpu_ra._model.book import Book
from gpu_ra._problem.knowledge.base import Given, Knowledge


@dataclass(frozen=True)
class Product(Knowledge):
    title = 'aggregate="product"'
    keywords = ("aggregate",)

    @classmethod
    def stated(cls, book: Book, given: Given) -> list[str]:
        return ["aggregate"] * (given.get("aggregate") == "product")

    @classmethod
    def parse(cls, book: Book, given: Given) -> Self:
        return cls(parameters={"aggregate": "product"})


@dataclass(frozen=True)
class Extreme(Knowledge):
    title = 'aggregate="max" or "min"'
    keywords = ("aggregate",)
    greatest: bool

    @classmethod
    def stated(cls, book: Book, given: Given) -> list[str]:
        return ["aggregate"] * (given.get("aggregate") in ("max", "min"))

    @classmethod
    def parse(cls, book: Book, given: Given) -> Self:
        return cls(given["aggregate"] == "max", parameters={"aggregate": given["aggregate"]})

    def negated(self) -> Self:
        return replace(self, greatest=not self.greatest)
