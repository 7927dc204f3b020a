"""A replicated counter, for `fides init cluster --app counter:Counter`."""

import fides_bft


class Counter(fides_bft.Replicated):
    total: int = 0

    @fides_bft.command
    def add(self, amount: int) -> int:
        self.total += amount
        return self.total

    @fides_bft.query
    def value(self) -> int:
        return self.total
