"""Simulators on a graph that share no code with the package, and the layouts in which they may write their runs."""

import numpy as np
import pandas as pd

import markovsir as ms

NODES = list("abcdef")
#: A ring with a heavy chord.
EDGES = [*((NODES[k - 1], NODES[k], 1) for k in range(6)), ("a", "d", 2)]
WEIGHTS = np.zeros((6, 6))
for one, other, weight in EDGES:
    WEIGHTS[NODES.index(one), NODES.index(other)] = WEIGHTS[NODES.index(other), NODES.index(one)] = weight


def model(kind="SIR", infected=("a",), dt=None, **more):
    on_graph = getattr(ms, kind)(6, beta=1, scaling="none", **{"sigma": 1} if kind == "SEIR" else {}, **more)
    on_graph = on_graph.on_graph(EDGES, infected)
    return on_graph.stepped(dt) if dt else on_graph


def snapshots(
    runs, rng, kind="SIR", infected=("a",), dt=None, stages=1, beta=1, weights=WEIGHTS, until=np.inf
):
    """A wide table, with a row after each event or step. All rates but beta are 1."""
    names = np.array(["S", *"E" * (kind == "SEIR"), *"I" * stages, "R"])
    hazards = np.select([names == "E", names == "I"], [1, stages], 0)
    state, time, going = np.zeros((runs, 6), int), np.zeros(runs), np.arange(runs)
    state[going, NODES.index(infected[0]) if infected else rng.integers(6, size=runs)] = list(names).index(
        "I"
    )
    rows = [(going, time.copy(), state.copy())]
    while True:
        rates = hazards[state[going]] + (state[going] == 0) * beta * ((names[state[going]] == "I") @ weights)
        going, rates = going[rates.any(axis=1)], rates[rates.any(axis=1)]
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=rates.shape) / rates
        wait = np.full(going.size, dt) if dt else waits.min(axis=1)
        time[going] += wait
        state[going] += waits <= wait[:, None]
        state[(names[state] == "R") & (kind == "SIS")] = 0
        if not (going := going[time[going] <= until]).size:
            break
        rows.append((going, time[going], state[going]))
    run, time, state = map(np.concatenate, zip(*rows, strict=True))
    table = pd.DataFrame(names[state], columns=NODES).assign(run=run, time=time)
    return table.sort_values("run", kind="stable", ignore_index=True)


def as_long(wide):
    return wide.set_index(["run", "time"]).rename_axis(columns="node").stack().rename("state").reset_index()


def as_log(wide):
    long = as_long(wide)
    return long[long["state"] != long.groupby(["run", "node"])["state"].shift(fill_value="S")]


def on_grid(wide):
    grid = pd.MultiIndex.from_product([np.arange(7.0), wide["run"].unique()], names=["time", "run"]).to_frame(
        False
    )
    return pd.merge_asof(grid, wide.sort_values("time", kind="stable"), on="time", by="run")


def as_ends(wide):
    return wide.groupby("run").tail(1).drop(columns="time")


def as_transmissions(wide):
    """Each case is put down to the first of its neighbours that was infectious."""
    is_ill, is_first = (wide[NODES] == "I").to_numpy(), (wide["time"] == 0).to_numpy()
    was_ill = np.roll(is_ill, 1, axis=0) & ~is_first[:, None]
    rows, nodes = np.nonzero(is_ill & ~was_ill)
    infectors = np.where(
        is_first[rows], None, np.take(NODES, (was_ill[rows] & (WEIGHTS.T[nodes] > 0)).argmax(axis=1))
    )
    return wide.iloc[rows][["run", "time"]].assign(source=infectors, target=np.take(NODES, nodes))


def as_totals(wide):
    return wide[["run", "time"]].assign(**{name: (wide[NODES] == name).sum(axis=1) for name in "SIR"})


LAYOUTS = {
    "a column for each node": lambda wide: wide,
    "every node in every row": as_long,
    "each node's changes": as_log,
    "each node's changes, rounded to 0.01": lambda wide: as_log(wide).round(2),
    "each node on a grid": on_grid,
    "each node's end": as_ends,
    "transmissions": as_transmissions,
    "totals": as_totals,
    "totals on a grid": lambda wide: as_totals(on_grid(wide)),
}
