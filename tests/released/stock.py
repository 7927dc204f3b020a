"""The application of the archives' replicated object. It must not change."""

from dataclasses import dataclass

import fides_bft


@dataclass
class Delivery:
    count: int
    by: str


class Stock(fides_bft.Replicated):
    deliveries: dict[str, Delivery] = {}  # noqa: RUF012

    @fides_bft.command
    def receive(self, item: str, count: int) -> None:
        self.deliveries[item] = Delivery(count, self.context.client)

    @fides_bft.query
    def everything(self) -> dict[str, Delivery]:
        return self.deliveries
