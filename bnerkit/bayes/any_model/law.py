"""A PyMC model's posterior draws, as laws that the predictor can draw units from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from typing_extensions import override

from ...census.census import Census
from ...core.arrays import Array, run_starts
from ...core.batches import PerMember
from ...core.laws import Law, Units
from ...core.levels import Level
from ...core.noise import Streams
from ...errors import InputError, counted, listing
from ...predict.inference import Batch, Laws
from ...running import stream
from ...survey.labels import match
from ...survey.model import Model, survey_of
from ...survey.transforms import to_responses
from .functions import Functions, Rows, Values

_TYPICAL = 200  # draws that stand for the posterior, where approximations are judged


@dataclass(frozen=True)
class PymcLaw(Law):
    """The law of new units, given some draws of a PyMC model's free variables.

    Attributes
    ----------
    values, member : a pool of draws, and which of them each member is.
    owner : (p,) each term's response.
    columns : the further columns that the model reads, by trait.
    domain, cluster : (G,) each group's place in ``values``. A cluster of -1 is yet to be drawn.
    edges : where the effects of each known cluster begin and end. It has one for each copy.
    only : the one response to draw, or None for all.
    """

    functions: Functions
    values: Values
    member: PerMember
    owner: Array
    columns: tuple[Array, ...]
    domain: Array
    cluster: Array
    edges: Array
    only: int | None = None

    _units_at_once = 8192  # each member costs a call, whose overhead few units would not repay

    def __len__(self) -> int:
        return len(self.member)

    @override
    def draw_units(self, units: Units, streams: Streams) -> Array:
        x, group = units.by_unit(units.x, 0), units.by_unit(units.group)
        trait = units.by_unit(np.broadcast_to(units.trait, len(units.group)))
        columns = [column[trait] for column in self.columns]
        terms = [x[:, self.owner == k] for k in range(self.owner[-1] + 1)]
        if not len(x):
            return np.empty((len(self), 0, len(terms) if self.only is None else 1))
        arrays = [*terms, *[np.zeros(len(x))] * len(terms), *columns, self.domain[group]]
        members, lengths = list(map(self.values.take, self.member)), self.functions.survey.lengths
        lengths = lengths | ({"domain": _length(self.values.domain)} if self.values.domain else {})
        if "cluster" in lengths:
            # A census has far more clusters than one call's units lie in.
            used, cluster = np.unique(self.cluster[group], return_inverse=True)
            members = [
                one._replace(cluster={name: v[used] for name, v in one.cluster.items()})
                for one in members
            ]
            arrays, lengths["cluster"] = [*arrays, cluster], len(used)
        try:
            return self.functions.draw(members, Rows(arrays, lengths), _seed(streams), self.only)
        except ValueError as error:
            raise InputError(
                f"The model cannot draw some units of the population ({str(error).splitlines()[0]})"
                ". Their covariates may give a parameter an impossible value. Keep it in range "
                "with a link, such as pm.math.exp for a scale."
            ) from error

    @override
    def _of_response(self, k: int) -> Self | None:
        return replace(self, only=k) if self.owner[-1] else None

    @override
    def averaged(self) -> Self:
        # A mean of draws need not be a possible value. One member stands in, and `repeat` varies.
        return replace(self, member=self.member[:1])

    @override
    def repeat(self, times: int) -> Self:
        pool = len(next(x for part in self.values for x in part.values()))
        return replace(self, member=np.arange(times) % pool)

    @override
    def in_domains(self, domains: Array) -> Self:
        return replace(self, domain=self.domain[domains], cluster=self.cluster[domains])

    @override
    def marginal(self, levels: Sequence[Level]) -> Self:
        law = self
        for level in levels[1:]:
            starts, known = run_starts(level.number), len(self.edges) - 1
            copy = np.arange(len(level.number))
            copy -= np.repeat(starts, np.diff(starts, append=len(copy)))
            number = np.minimum(level.number, known - 1)
            cluster = self.edges[number] + copy % np.diff(self.edges)[number]
            cluster = np.where(level.number < known, cluster, -1)
            law = replace(law, domain=self.domain[level.domain], cluster=cluster)
        return law

    @override
    def draw_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        """Draw the effects of the clusters without a sample. Every domain has its own already."""
        law = self.marginal(levels)
        if not self.values.cluster or not (fresh := law.cluster < 0).any():
            return law
        values, cluster = self.values.take(self.member), law.cluster.copy()
        cluster[fresh] = _length(values.cluster) + np.arange(fresh.sum())
        values = _with_fresh(self.functions, values, "cluster", int(fresh.sum()), _seed(streams))
        return replace(law, values=values, member=np.arange(len(self)), cluster=cluster)

    @override
    def fix_effects(self, levels: Sequence[Level], streams: Streams) -> Self:
        law = replace(self, values=self.values.take(self.member), member=np.arange(len(self)))
        for level in levels[1:] if self.values.cluster else ():
            copies = level._replace(of_row=level.of_row[:0]).split(level.copies)
            drawn = law.draw_effects([levels[0], copies], streams)
            known = {name: x[:, drawn.cluster] for name, x in drawn.values.cluster.items()}
            edges = np.r_[0, np.cumsum(level.copies)]
            law = replace(law, values=law.values._replace(cluster=known), edges=edges)
        return law


@dataclass(frozen=True)
class Posterior(Laws):
    """Draws of a PyMC model, which give any census its laws.

    Attributes
    ----------
    number : each draw's position in the whole posterior. With ``seed``, it fixes fresh effects.
    domains : those that have effects.
    labels : the further columns that the model reads, each with its labels unless it has numbers.
    fault : why a further domain cannot get a fresh effect, if it cannot.
    redraws_sample : whether sampled units are predicted like the others, as they are under weights.
    of_rest : whether weights have made the draws describe the unsampled units alone.
    """

    model: Model
    functions: Functions
    values: Values
    number: Array
    domains: pd.Index
    labels: dict[str, pd.Index | None]
    fault: str | None
    redraws_sample: bool
    of_rest: bool
    seed: int

    def __len__(self) -> int:
        return len(self.number)

    @property
    @override
    def columns(self) -> dict[str, bool]:
        return {name: labels is None for name, labels in self.labels.items()}

    @override
    def take(self, index: slice | Array) -> Self:
        return replace(self, values=self.values.take(index), number=self.number[index])

    @override
    def batch(self, census: Census) -> Batch:
        if self.of_rest and not census.sample.linked:
            raise InputError(
                "This weighted fit was given a linked population, and describes only the units "
                "that were not sampled. Link this one too, or fit again with it as domains=."
            )
        (whole, position), random = census.unsplit, stream(self.seed, 16, int(self.number[0]))
        place, values = match(whole.slices.domain_label, self.domains, "the domains"), self.values
        if (fresh := place < 0).any():
            self._check_fresh(whole.slices.domain_label[fresh])
            place[fresh] = len(self.domains) + np.arange(fresh.sum())
            seed = int(random.integers(2**63))
            values = _with_fresh(self.functions, values, "domain", int(fresh.sum()), seed)
        columns = tuple(self._by_trait(census, name) for name in self.labels)
        z = survey_of(self.model).z[None]
        if self.redraws_sample and census.sample.linked:
            redrawn = self.surveys(Streams([random]))
            redrawn[:, whole.rows_taken_whole] = z[:, whole.rows_taken_whole]
            z = redrawn
        return Batch(self._law(values, columns, place[position]), z, self.model.transforms)

    @override
    def typical(self, census: Census) -> Batch:
        some = self.take(slice(None, None, 1 + (len(self) - 1) // _TYPICAL))
        batch = replace(some, redraws_sample=False).batch(census)
        return replace(batch, law=batch.law.averaged())

    def log_density(self) -> Array:
        """Return the log density of each of the sorted survey's y, ``(b, n)``."""
        return self.functions.log_density(self._each_draw, self.functions.survey)

    def redrawn(self, streams: Streams) -> Array:
        """Redraw the sorted survey's y ``(b, n, K)``, in its own domains and clusters."""
        return self.functions.draw(self._each_draw, self.functions.survey, _seed(streams))

    def surveys(self, streams: Streams) -> Array:
        """Do as `redrawn`, on the responses' original scale."""
        return to_responses(self.model.transforms, self.redrawn(streams))

    @property
    def _each_draw(self) -> list[Values]:
        return [self.values.take(member) for member in range(len(self))]

    def _law(self, values: Values, columns: tuple[Array, ...], domain: Array) -> PymcLaw:
        survey = survey_of(self.model)
        member, edges = np.arange(len(self)), np.arange(len(survey.levels[-1].domain) + 1)
        owner, cluster = survey.regressors.owner, np.full(len(domain), -1)
        return PymcLaw(self.functions, values, member, owner, columns, domain, cluster, edges)

    def _check_fresh(self, labels: pd.Index) -> None:
        if self.fault:
            raise InputError(
                f"The fit has no effect for {counted(len(labels), 'domain')} of the population "
                f"({listing(labels)}), and none can be drawn afresh: {self.fault}. Fit again with "
                "domains=population, which gives every domain an effect."
            )

    def _by_trait(self, census: Census, name: str) -> Array:
        assert census.traits is not None
        values, labels = census.traits.table[name], self.labels[name]
        if labels is None:
            return values.to_numpy(float)
        codes, found = pd.factorize(values)
        position = match(pd.Index(found), labels, repr(name))
        if (position < 0).any():
            raise InputError(
                f"{name!r} has the level {listing(found[position < 0])} in the population but not "
                f"in the survey. Merge it with a level that the survey has: {listing(labels)}."
            )
        return position[codes]


def _with_fresh(functions: Functions, values: Values, level: str, count: int, seed: int) -> Values:
    if not (known := getattr(values, level)):
        return values
    fresh = functions.fresh(level, values, count, seed)
    both = {name: np.concatenate([x, fresh[name]], axis=1) for name, x in known.items()}
    return values._replace(**{level: both})


def _length(effects: dict[str, Array]) -> int:
    return next(iter(effects.values())).shape[1]


def _seed(streams: Streams) -> int:
    return int(streams.generators[0].integers(2**63))
