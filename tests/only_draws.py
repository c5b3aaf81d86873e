"""A user's `Law` that can only draw units, so that the predictor can take no short cut."""

from dataclasses import dataclass

import bnerkit as bk


@dataclass(frozen=True)
class OnlyDraws(bk.Law):
    """The paper's law with all its offers hidden, so the paper's results are the right ones."""

    paper: bk.Law

    def draw_units(self, units, streams):
        return self.paper.draw_units(units, streams)
