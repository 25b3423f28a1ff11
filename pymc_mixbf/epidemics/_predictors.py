"""What each kind of fitted model predicts for the series that are to be drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_mixbf._backend import no_compiler
from pymc_mixbf._compat import cached_property
from pymc_mixbf._locks import GRAPH_LOCK
from pymc_mixbf.epidemics._compartments.ops import CompartmentsRV
from pymc_mixbf.epidemics._compartments.predict import one_ahead
from pymc_mixbf.epidemics._compartments.series import Data, values_of
from pymc_mixbf.epidemics._model import EventModel
from pymc_mixbf.epidemics._processes import PoissonProcess

Panels = Mapping[Any, Data]  # the series to draw, by name
Draws = dict[
    Any, list[np.ndarray]
]  # for some of those, one array of reports or times for each draw
_DRAWS_PER_FILTER = 20  # one filter's particles stand for so many draws: each run has hundreds


class Predictor(Protocol):
    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        """New outbreaks, one at each value of the dimension `sample`, which comes first."""

    def ahead(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        """Each report given the earlier ones. Raises `NotImplementedError` if it cannot."""


def _at_draws(
    model: pm.Model, outputs: Sequence[Variable], draws: xr.Dataset, rng: np.random.Generator
) -> list[Any]:
    """The outputs at each draw of the free variables, given the other observed ones."""
    inputs = {rv: rv.type() for rv in model.free_RVs}
    known = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv not in outputs}
    with GRAPH_LOCK, no_compiler():
        function = pm.pytensorf.compile(
            list(inputs.values()),
            clone_replace(list(outputs), inputs | known, rebuild_strict=False),
            random_seed=int(rng.integers(2**32)),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
    columns = [draws[rv.name].to_numpy() for rv in inputs]
    return [function(*(x[i] for x in columns)) for i in range(draws.sizes["sample"])]


@dataclass(frozen=True)
class OfCompartments:
    """One outbreak of one `Compartments` variable."""

    model: pm.Model
    variable: Variable
    outbreak: int

    @classmethod
    def each(cls, model: pm.Model) -> list["OfCompartments"]:
        """In the order of their declaration."""
        variables = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CompartmentsRV)]
        counts = [len(rv.owner.op.density.likelihood.schedule.settings) for rv in variables]
        pairs = zip(variables, counts, strict=True)
        return [cls(model, rv, i) for rv, count in pairs for i in range(count)]

    @cached_property
    def series(self) -> Panels:
        network = self.variable.owner.op.density.likelihood.schedule.network
        return {one.key: one.data[self.outbreak] for one in network.series}

    def _thetas(self, draws: xr.Dataset, rng: np.random.Generator) -> list[np.ndarray]:
        return [x for (x,) in _at_draws(self.model, [self.variable.owner.inputs[2]], draws, rng)]

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        op = self.variable.owner.op
        seen = [op.outbreak(self.outbreak, theta, rng) for theta in self._thetas(draws, rng)]
        return {key: [one[s] for one in seen] for s, key in enumerate(self.series)}

    def ahead(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        likelihood = self.variable.owner.op.density.likelihood
        if likelihood.is_ode:  # earlier reports say nothing more of its state
            return self.replicate(draws, rng)
        observed = np.concatenate([values_of(w.data) for w in likelihood.schedule.watches])
        thetas = self._thetas(draws.isel(sample=slice(None, None, _DRAWS_PER_FILTER)), rng)
        runs = [one_ahead(likelihood, self.outbreak, x, observed, rng) for x in thetas]
        return {key: [x for run in runs for x in run[s]] for s, key in enumerate(self.series)}


@dataclass(frozen=True)
class OfPlainModel:
    """A PyMC model whose observed variables hold the values of some of the series."""

    model: pm.Model
    places: Mapping[Any, tuple[Variable, np.ndarray]]  # a variable, and positions in it

    @classmethod
    def of(cls, model: pm.Model, panels: Panels) -> "OfPlainModel":
        places = {}
        for rv in model.observed_RVs:
            with GRAPH_LOCK, no_compiler():
                data = model.rvs_to_values[rv].eval(mode="FAST_COMPILE")
            for key, series in panels.items():
                if key not in places and (found := _find(values_of(series), data)) is not None:
                    places[key] = rv, found
        return cls(model, places)

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        variables = list(dict.fromkeys(rv for rv, _ in self.places.values()))
        rows = _at_draws(self.model, variables, draws, rng) if variables else []
        return {
            key: [np.ravel(row[variables.index(rv)])[positions] for row in rows]
            for key, (rv, positions) in self.places.items()
        }

    ahead = (
        replicate  # where it uses earlier reports, as a renewal model does, it has the real ones
    )


def _find(values: np.ndarray, data: np.ndarray) -> np.ndarray | None:
    """Where the values stand in a row in the flattened data, along either axis."""
    index = np.arange(data.size).reshape(data.shape)
    for order in (index.ravel(), index.T.ravel()) if 0 < values.size <= data.size else ():
        fits = (sliding_window_view(data.ravel()[order], values.size) == values).all(axis=1)
        if fits.any():
            return order[fits.argmax() :][: values.size]
    return None


@dataclass(frozen=True)
class OfEventModel:
    """One of the paper's models. It gives times, even if the data are counts."""

    model: EventModel
    key: Any
    end: float

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        rows = draws.to_dataframe().to_dict("records")
        return {self.key: [self.model._replicate(values, self.end, rng) for values in rows]}

    def ahead(self, draws: xr.Dataset, rng: np.random.Generator) -> Draws:
        if not isinstance(self.model, PoissonProcess):
            raise NotImplementedError("only Compartments can predict from the earlier cases")
        return self.replicate(draws, rng)
