"""`PymcLaw`: the distribution of new units under a PyMC model, which the predictor draws from.

A *member* is one posterior draw. It already holds an effect for every domain and for every sampled
cluster. So, unlike the paper's distribution, this one has only to draw the effects of the unsampled
clusters, which are called *fresh*, and then the units.

Shapes use b members, n units, K responses, p terms and G groups. The *groups* are what
`Units.group` counts: the domains at first, and the clusters after `marginal` or `draw_effects`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from typing_extensions import override

from ...core.arrays import Array, run_starts
from ...core.batches import PerMember
from ...core.laws import Law, Units
from ...core.levels import Level
from ...core.noise import Streams
from ...errors import InputError
from .functions import FreeValues, ModelFunctions, UnitData

NOT_DRAWN = -1  # in place of the position of a cluster's effect


@dataclass(frozen=True)
class PymcLaw(Law):
    """The distribution of new units, given some draws of a PyMC model's free variables.

    Attributes
    ----------
    functions : the model's functions, which do the drawing.
    pool : draws of the free variables. Selecting or repeating members does not copy them.
    member : (b,) which draw in the pool each member is.
    owner : (p,) the response that each term belongs to.
    columns : the extra columns that the model reads. `Units.trait` says which entry is a unit's.
    domain : (G,) for each group, the position in the pool of its domain's effect.
    cluster : (G,) likewise for its cluster's effect, or `NOT_DRAWN`.
    cluster_edges : known cluster c has the effects from position ``cluster_edges[c]`` up to
        ``cluster_edges[c + 1]``. That is one effect, unless c stands for several alike clusters
        (see `Level.copies`).
    only : the one response to draw, or None for all.
    """

    functions: ModelFunctions
    pool: FreeValues
    member: PerMember
    owner: Array
    columns: tuple[Array, ...]
    domain: Array
    cluster: Array
    cluster_edges: Array
    only: int | None = None

    _units_at_once = 8192  # each member costs a call, whose overhead few units would not repay

    def __len__(self) -> int:
        return len(self.member)

    @property
    def _response_count(self) -> int:
        """The number of the model's responses, K."""
        return int(self.owner[-1]) + 1

    @override
    def draw_units(self, units: Units, streams: Streams) -> Array:
        """Draw y ``(b, n, K)``, by running the PyMC model on these units' data for each member."""
        if len(units) == 0:
            drawn_responses = self._response_count if self.only is None else 1
            return np.empty((len(self), 0, drawn_responses))

        data = self._unit_data(units)
        # `pool` holds the posterior draws, and `member` says which of them each member is.
        members = [self.pool.take(index) for index in self.member]
        if "cluster" in data.positions:
            # A census has far more clusters than these units lie in, so pass on only theirs.
            clusters, positions = np.unique(data.positions["cluster"], return_inverse=True)
            members = [member.take_groups("cluster", clusters) for member in members]
            data = data.with_groups("cluster", positions, len(clusters))
        try:
            return self.functions.draw(members, data, next_seed(streams), self.only)
        except ValueError as error:
            raise InputError(
                f"The model cannot draw some units of the population ({str(error).splitlines()[0]})"
                ". Their covariates may give a parameter an impossible value. Keep it in range "
                "with a link, such as pm.math.exp for a scale."
            ) from error

    def _unit_data(self, units: Units) -> UnitData:
        """Lay out the units as the model's data, with a row for each, and zeros as responses.

        The result replaces the survey in the PyMC model. The responses are about to be drawn, so
        the zeros only hold their place.
        """
        # Alike units share a row of `units`, and `by_unit` repeats it for each of them.
        x = units.by_unit(units.x, axis=0)
        group = units.by_unit(units.group)
        trait = units.by_unit(np.broadcast_to(units.trait, len(units.group)))

        group_counts = dict(self.functions.survey.group_counts)
        if self.pool.effects["domain"]:  # the pool may have more domains than were fitted
            group_counts["domain"] = self.pool.group_count("domain")
        positions = {"domain": self.domain[group]}
        if "cluster" in group_counts:
            positions["cluster"] = self.cluster[group]

        unobserved = np.zeros(len(x))
        # `owner` gives each term's response, and `trait` each unit's entry in the extra columns.
        return UnitData(
            terms=[x[:, self.owner == k] for k in range(self._response_count)],
            responses=[unobserved for _ in range(self._response_count)],
            columns=[column[trait] for column in self.columns],
            positions=positions,
            group_counts=group_counts,
        )

    @override
    def _of_response(self, k: int) -> Self | None:
        """Return the distribution of response ``k`` alone, or None if there is no other.

        This saves drawing the other response when no indicator reads it.
        """
        if self._response_count == 1:
            return None
        return replace(self, only=k)

    @override
    def averaged(self) -> Self:
        """Keep the first member, to stand for them all.

        A mean of draws need not be a possible value, as for a discrete variable. The whole pool is
        kept, so that `repeat` can vary the draws again.
        """
        return replace(self, member=self.member[:1])

    @override
    def repeat(self, times: int) -> Self:
        """Return ``times`` members, which go through the draws in the pool in turn."""
        return replace(self, member=np.arange(times) % self.pool.member_count())

    @override
    def in_domains(self, domains: Array) -> Self:
        """Keep the domains at these positions, in the given order."""
        return replace(self, domain=self.domain[domains], cluster=self.cluster[domains])

    @override
    def marginal(self, levels: Sequence[Level]) -> Self:
        """Make any clusters the groups, each pointing to its effects in the pool. Draw nothing.

        ``levels`` lists the census's domains and then any clusters. Afterwards a unit's group is
        its cluster, and a cluster without a sample is marked `NOT_DRAWN`.
        """
        if len(levels) < 2:
            return self
        clusters = levels[-1]
        return replace(
            self, domain=self.domain[clusters.domain], cluster=self._locate_effects(clusters)
        )

    def _locate_effects(self, clusters: Level) -> Array:
        """Return the position in the pool of each cluster's effect, or `NOT_DRAWN` if it has none.

        Neighbouring groups with the same number are copies of one cluster. They take that cluster's
        effects in turn.

        ``clusters.number`` says which known cluster each group is, and is higher than all of those
        for one without a sample. To save work, a census may let one cluster stand for several alike
        ones, its *copies*.

        The effects of known cluster c lie from ``cluster_edges[c]`` up to ``cluster_edges[c + 1]``.
        With the edges [0, 1, 3], groups numbered [0, 1, 1, 2] get [0, 1, 2, `NOT_DRAWN`].
        """
        known_count = len(self.cluster_edges) - 1
        is_known = clusters.number < known_count
        number = np.minimum(clusters.number, known_count - 1)  # a valid index, even if not known

        group_count = len(clusters.number)
        first_copies = run_starts(clusters.number)
        copy_counts = np.diff(first_copies, append=group_count)
        copy_index = np.arange(group_count) - np.repeat(first_copies, copy_counts)

        effect_counts = np.diff(self.cluster_edges)
        positions = self.cluster_edges[number] + copy_index % effect_counts[number]
        return np.where(is_known, positions, NOT_DRAWN)

    @override
    def draw_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        """Draw the effects of the clusters without a sample. Every domain has its own already.

        They come from the prior, given each member's parameters. They are appended to the pool, and
        each such cluster is pointed to its new effect.
        """
        # `law.cluster` will have the position of each cluster's effect in the pool, or `NOT_DRAWN`.
        law = self.marginal(levels)
        is_fresh = law.cluster == NOT_DRAWN
        if not self.pool.effects["cluster"] or not is_fresh.any():
            return law

        # Two members may be the same draw, yet each needs fresh effects of its own.
        law = law._with_one_draw_per_member()
        fresh_count = int(is_fresh.sum())
        cluster = law.cluster.copy()
        cluster[is_fresh] = law.pool.group_count("cluster") + np.arange(fresh_count)
        pool = add_fresh_effects(
            self.functions, law.pool, "cluster", fresh_count, next_seed(streams)
        )
        return replace(law, pool=pool, cluster=cluster)

    @override
    def fix_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        """Make the clusters in ``levels`` the known ones, drawing effects for those that lack them.

        The groups stay the domains. Later draws of units in those clusters share their effects.
        """
        law = self._with_one_draw_per_member()
        if len(levels) < 2 or not self.pool.effects["cluster"]:
            return law

        domains, clusters = levels
        # A group may stand for several alike clusters, its `copies`. It is split into them, so that
        # each draws an effect of its own. The rows are not needed for that.
        without_rows = clusters._replace(of_row=clusters.of_row[:0])
        every_copy = without_rows.split(clusters.copies)
        drawn = law.draw_effects([domains, every_copy], streams)
        # Keep just those effects, in order. Cluster c then has those from edges[c] to edges[c + 1].
        effects = {
            name: values[:, drawn.cluster] for name, values in drawn.pool.effects["cluster"].items()
        }
        edges = np.concatenate([[0], np.cumsum(clusters.copies)])
        return replace(law, pool=law.pool.with_effects("cluster", effects), cluster_edges=edges)

    def _with_one_draw_per_member(self) -> Self:
        """Return an equal distribution in which member i is draw i of the pool.

        Several members may point to the same posterior draw. Each gets its own copy here, so that
        it can be given fresh effects that differ from the others'.
        """
        return replace(self, pool=self.pool.take(self.member), member=np.arange(len(self)))


def add_fresh_effects(
    functions: ModelFunctions, values: FreeValues, level: str, count: int, seed: int
) -> FreeValues:
    """Draw the effects of ``count`` more domains or clusters, and put them after the known ones."""
    known = values.effects[level]
    if not known:
        return values
    fresh = functions.draw_fresh_effects(level, values, count, seed)
    extended = {name: np.concatenate([known[name], fresh[name]], axis=1) for name in known}
    return values.with_effects(level, extended)


def next_seed(streams: Streams) -> int:
    """Draw a seed for the PyMC model's own generators, so that ``streams`` decides their draws."""
    return int(streams.generators[0].integers(2**63))
