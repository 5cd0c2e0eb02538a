"""Simulated runs."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Numbers
from markovsir.errors import InvalidModel, NoSuchQuestion
from markovsir.observations.drawing import drawn_columns
from markovsir.observations.observation import Observation, as_observation
from markovsir.results import plots, summaries
from markovsir.results.display import Displayed
from markovsir.runtime.thread_safety import cached_property

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_PATHS_DRAWN = 50
_OUTCOMES = "final_size", "duration", "peak"


class Quantities(Protocol):
    """Any quantity of each run. A simulation provides this."""

    def time_to(self, condition: Any) -> Floats: ...

    def last(self, of: Any) -> Ints: ...

    def peak(self, of: Any) -> Ints: ...

    def peak_time(self, of: Any) -> Floats: ...

    def total(self, of: Any) -> Floats: ...

    def at(self, times: Floats, of: Any) -> Numbers: ...


class Runs(Displayed):
    """Simulated outbreaks. `model.simulate(runs)` gives them, and `len` counts them.

    The methods give the same quantities as a model's exact questions, for each run. They simulate the same runs again,
    and follow them beyond the last infection or a cut. They raise `TooLarge` if the answer may change for ever.
    A model that has nobody infected has only these and `paths`, and no `final_size`, `duration` or `peak`.

    Attributes
    ----------
    final_size : numpy.ndarray of int, shape (runs,)
        The number of cases, including those at the start. A person who is infected twice counts twice.
    duration : numpy.ndarray of float, shape (runs,)
        The time at which the epidemic was over. It is inf if the run never ends, and NaN if it was cut off at
        the last of `times`. The final size and the peak are then those up to the cut.
    peak : numpy.ndarray of int, shape (runs,)
        The largest number of people in I at once.
    paths : pandas.DataFrame
        The compartments over time, if `simulate` was given `times` or `events=True`.
    model : Model
        The model that was simulated.

    Examples
    --------
    >>> import markovsir as ms
    >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
    >>> len(runs), runs.final_size.shape
    (100, (100,))
    >>> bool((runs.peak <= runs.final_size).all())
    True
    """

    _quantities: Quantities | None = None
    _lacking: Mapping[str, str] = MappingProxyType({})
    #: The number ever infected, initial infectives included.
    final_size: Ints
    #: The time at which the epidemic ended, inf if it never does, or NaN if the run was cut off before.
    duration: Floats
    #: The most people infected at once.
    peak: Ints

    def __init__(
        self,
        model: object,
        final_size: Ints,
        duration: Floats,
        peak: Ints,
        paths: Mapping[str, Numbers] | None,
        infected: tuple[str, ...] = ("I",),
        quantities: Quantities | None = None,
        lacking: Mapping[str, str] = MappingProxyType({}),
    ) -> None:
        super().__init__(model, "simulation")
        outcomes = zip(_OUTCOMES, (final_size, duration, peak), strict=True)
        vars(self).update((name, values) for name, values in outcomes if name not in lacking)
        self._paths, self._infected, self._quantities = paths, infected, quantities
        self._lacking, self._size = dict(lacking), peak.size

    def __len__(self) -> int:
        return self._size if self._lacking else self.peak.size

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name):
            if name in self._lacking:
                raise NoSuchQuestion(
                    f"These runs have no {name}. {self._lacking[name]} Or ask for their paths, or for a method such "
                    "as value_at(times, of)."
                )
            raise AttributeError(f"'Runs' object has no attribute {name!r}")

    @cached_property
    def paths(self) -> "DataFrame":
        """A DataFrame with the columns run, time and one for each compartment.

        Each run has a row for each of the `times` given to `simulate`. With `events=True` it has a row for
        the start and one after each event or step. Without either, this raises `InvalidModel`.
        """
        import pandas as pd

        if self._paths is None:
            raise InvalidModel("No paths were recorded. Call simulate with times=[...] or events=True.")
        return pd.DataFrame(dict(self._paths), copy=False)

    def time_to(self, condition: str, /) -> Floats:
        """The time at which each run first meets a condition, as for `Model.time_to`.

        Parameters
        ----------
        condition : str
            Such as "S <= 25 or I >= 10".

        Returns
        -------
        numpy.ndarray of float, shape (runs,)
            It is inf for a run that never meets it.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
        >>> bool(((runs.time_to("I >= 5") < float("inf")) == (runs.peak >= 5)).all())
        True
        """
        return self._replayed.time_to(condition)

    def final_size_of(self, quantity: str, /) -> Ints:
        """The value of a quantity in each run once it can change no more, as for `Model.final_size(of=…)`.

        Parameters
        ----------
        quantity : str
            A quantity that is a whole number, such as "new(H)".

        Returns
        -------
        numpy.ndarray of int, shape (runs,)
            It includes what happens after the last infection.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
        >>> bool((runs.final_size_of("new(R)") == runs.final_size).all())
        True
        """
        return self._replayed.last(quantity)

    def peak_of(self, quantity: str, /) -> Ints:
        """The largest value of a quantity in each run, as for `Model.peak`.

        Parameters
        ----------
        quantity : str
            A quantity that is a whole number, such as "E + I".

        Returns
        -------
        numpy.ndarray of int, shape (runs,)
            The peaks.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
        >>> bool((runs.peak_of("I + R") == runs.final_size).all())
        True
        """
        return self._replayed.peak(quantity)

    def peak_time(self, of: str = "I") -> Floats:
        """The time at which each run first reaches its peak, as for `Model.peak_time`.

        Parameters
        ----------
        of : str, default "I"
            A quantity that is a whole number, such as "E + I".

        Returns
        -------
        numpy.ndarray of float, shape (runs,)
            It is 0 for a run that never gets above its start.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
        >>> bool((runs.peak_time("R") == runs.duration).all())
        True
        """
        return self._replayed.peak_time(of)

    def total(self, of: str) -> Floats:
        """The integral of a quantity over time in each run, as for `Model.total`.

        Parameters
        ----------
        of : str
            A quantity, such as "H" or "500*H + 2000*max(H - 4, 0)".

        Returns
        -------
        numpy.ndarray of float, shape (runs,)
            It accrues after the last infection too, and is infinite if the quantity does not end at 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
        >>> bool((runs.total("I") >= runs.total("min(I, 1)")).all())
        True
        """
        return self._replayed.total(of)

    def value_at(self, times: Any, of: str = "I") -> Numbers:
        """The value of a quantity in each run at some times, as for `Model.transient`.

        Parameters
        ----------
        times : float or sequence of float
            Times from 0 up, in any order. They need not be those that `simulate` was given.
        of : str, default "I"
            A quantity such as "cases", or a condition, which has the value 1 where it holds and otherwise 0.

        Returns
        -------
        numpy.ndarray, shape (runs,) or (runs, times)
            Integers for a sum of counts with whole weights, and otherwise floats.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
        >>> runs.value_at([1, 2, 3], "cases").shape
        (100, 3)
        """
        at = checks.times(times)
        return self._replayed.at(at.ravel(), of).reshape(len(self), *at.shape)

    def observe(
        self, observation: Observation | dict[str, str], times: Any, *, rng: Any = None
    ) -> "DataFrame":
        """Draw the data that would be seen of each run, for example to test the design of a study.

        Parameters
        ----------
        observation : Observation or dict
            How each column arises from the state.
        times : sequence of float
            The rising times of the rows. The runs start at the observation's `t0`. If that is a date, the times are
            days since then.
        rng : int or numpy.random.Generator, optional
            The seed of the noise. By default each call gives new noise on the same runs.

        Returns
        -------
        pandas.DataFrame
            The columns `run`, `time` and those of the observation. `fit(counts=…, observe=…)` takes it as it is.

        Examples
        --------
        >>> import markovsir as ms
        >>> runs = ms.SIR(20, beta=2).simulate(5, rng=1)
        >>> table = runs.observe({"reported": "binomial(new(I), 0.7)"}, [1, 2, 3], rng=2)
        >>> len(table), list(table.columns)
        (15, ['run', 'time', 'reported'])
        """
        import pandas as pd

        value_at, noise = self._replayed.at, checks.random_generator("rng", rng)
        epidemic = cast(Any, self.model)._epidemic
        return pd.DataFrame(
            drawn_columns(as_observation(observation), epidemic, value_at, len(self), times, noise)
        )

    def to_frame(self) -> "DataFrame":
        """The outcome of each run as a table.

        Returns
        -------
        pandas.DataFrame
            One row per run, with the columns run, final_size, duration and peak, as far as the model has them.

        Examples
        --------
        >>> import markovsir as ms
        >>> table = ms.SIR(20, beta=2).simulate(100, rng=1).to_frame()
        >>> len(table), list(table.columns)
        (100, ['run', 'final_size', 'duration', 'peak'])
        """
        import pandas as pd

        return pd.DataFrame({"run": np.arange(len(self))} | self._outcomes)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Plot the number infected over time in the first 50 runs, or each compartment if the model has no infected.

        If no paths were recorded, plot the share of the runs that had each final size.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **style
            Keywords for Matplotlib, such as `color` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.SIR(20, beta=2).simulate(5, rng=1, events=True).plot()
        """
        if self._paths is None:
            shares = np.bincount(self.final_size) / len(self)
            ax = plots.masses(self, np.arange(shares.size), shares, 1, ax, style)
            ax.set(xlabel="final size", ylabel=f"share of {len(self):,} simulated runs")
            return ax
        first = self.paths[self.paths["run"] < _MOST_PATHS_DRAWN].sort_values("time", kind="stable")
        each_run = [run for _, run in first.groupby("run")]

        def drawn(names: Sequence[str], ax: "Axes | None", style: dict[str, Any]) -> "Axes":
            runs = [(run["time"].to_numpy(), run[list(names)].to_numpy().sum(axis=1)) for run in each_run]
            return plots.paths(self, runs, ax, style)

        if self._infected:
            return drawn(self._infected, ax, style)
        for k, name in enumerate(first.columns[2:]):
            ax = drawn([name], ax, {"color": f"C{k}"} | style)
            ax.lines[-1].set_label(name)
        assert ax is not None
        ax.set_ylabel(f"count ({len(each_run)} simulated run{'s' * (len(each_run) != 1)})")
        return plots.with_legend(ax, "time")

    @property
    def _outcomes(self) -> dict[str, Numbers]:
        return {name: getattr(self, name) for name in _OUTCOMES if name not in self._lacking}

    @property
    def _replayed(self) -> Quantities:
        if self._quantities is None:
            raise InvalidModel(
                "These runs have only their final_size, duration, peak and paths. For other quantities of a model "
                "with types, declare the types as compartments of a Compartmental."
            )
        return self._quantities

    def _notebook_facts(self) -> dict[str, str]:
        return self._facts() | {
            f"{name.replace('_', ' ')} quantiles": summaries.quantiles_text(
                np.quantile(values, summaries.LEVELS, method="inverted_cdf")
            )
            for name, values in self._outcomes.items()
        }

    def _facts(self) -> dict[str, str]:
        return {"runs": str(len(self))} | {
            f"mean {name.replace('_', ' ')}": f"{values.mean():.4g}"
            for name, values in self._outcomes.items()
        }
