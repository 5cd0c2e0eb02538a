"""How often `validate` raises a false alarm in steps and on graphs: python tests/studies/steps_and_graphs.py

The runs come from simulators that share no code with the package. Numbers choose some of the rows. The exit status is
1 if a rate is above alpha.
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1] / "support"))

import node_runs
import stepped_runs
from validation import Setting, heading, most_alarms, row

REPEATS, RUNS, ALPHA = 500, 100, 0.05


def in_steps(kind, data="every step", stride=0.5):
    def record(_, runs, rng):
        table = stepped_runs.every_step(kind, runs, rng)
        return {"paths": table[table["time"] % stride == 0]}

    return Setting(stepped_runs.KINDS[kind][0], f"In steps: {kind}", data, record, RUNS)


def on_graph(name, layout, until=float("inf"), **options):
    def record(_, runs, rng):
        return {"paths": node_runs.LAYOUTS[layout](node_runs.snapshots(runs, rng, until=until, **options))}

    data = layout + f", cut off at {until}" * (until < float("inf"))
    return Setting(node_runs.model(**options), f"On a graph: {name}", data, record, RUNS)


SETTINGS = [
    *map(in_steps, ["SEIR", "two ways out", "a rate in time", "births", "SIS"]),
    in_steps("SEIR", "every other step", 1),
    on_graph("SIR", "totals"),
    on_graph("SIR", "each node's changes"),
    on_graph("SIR", "each node's changes, rounded to 0.01"),
    on_graph("SIR", "each node on a grid"),
    on_graph("SIR", "each node's end"),
    on_graph("SIR", "transmissions"),
    on_graph("SIR, seeded at random", "a column for each node", infected=None),
    on_graph("SIR in 2 stages", "each node's changes", stages=2),
    on_graph("SIS", "each node's changes", until=3, kind="SIS"),
    on_graph("SIR in steps", "totals", dt=0.5),
    on_graph("SIR in steps", "a column for each node", dt=0.5),
    on_graph("SIR in steps", "each node's changes", until=2, dt=0.5),
]

if __name__ == "__main__":
    heading("Model", "Data", f"False alarms in {REPEATS} repeats of {RUNS} runs, at `alpha={ALPHA}`")
    counts = []
    for setting in [SETTINGS[int(k)] for k in sys.argv[1:]] or SETTINGS:
        counts.append(setting.failures(REPEATS, ALPHA))
        row(setting.name, setting.data, f"{counts[-1] / REPEATS:.1%}")
    sys.exit(bool(max(counts) > most_alarms(REPEATS, ALPHA)))
