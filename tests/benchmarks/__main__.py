"""Print markovsir's speed beside fairly written peers, its kernels beside the machine's limit, and its cost estimates.

Run nothing else meanwhile. The exit status is 1 if answers disagree; a missed target is only printed.
"""

import argparse
import json
import os
import platform
import sys
from pathlib import Path

import conditions
import declared
import discrete
import estimates
import exact
import files
import first_answers
import general
import graphs
import hidden_states
import inference
import limits
import sbml
import sir
import sizes
import sweeps
import validation
from harness import compared, printed

ROWS = [
    row
    for part in (
        sir,
        discrete,
        exact,
        declared,
        general,
        graphs,
        inference,
        hidden_states,
        sweeps,
        files,
        validation,
    )
    for row in part.ROWS
]
COLUMNS = {
    "job": "Job",
    "beside": "Beside",
    "our_seconds": "Ours",
    "their_seconds": "Theirs",
    "times_faster": "Times faster",
    "target": "Target",
    "peak_bytes": "Our memory",
    "answers": "Answers",
    "verdict": "Verdict",
}
#: Each table's rows, how one is measured, and its columns.
TABLES = {
    "peers": (ROWS, compared, COLUMNS),
    "conditions": (conditions.PAIRS, conditions.measured, conditions.COLUMNS),
    "sbml": (sbml.SUITES, sbml.measured, sbml.COLUMNS),
    "kernels": (limits.KERNELS, limits.measured, limits.COLUMNS),
    "estimates": (estimates.JOBS, estimates.measured, estimates.COLUMNS),
    "first": (first_answers.QUESTIONS, first_answers.measured, first_answers.COLUMNS),
    "sizes": (sizes.JOBS, sizes.measured, sizes.COLUMNS),
}


def main():
    parser = argparse.ArgumentParser(prog="python tests/benchmarks", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help=f"a table ({', '.join(TABLES)}), or words in the names of rows"
    )
    parser.add_argument(
        "--json", type=Path, default=Path("benchmarks.json"), help="where the figures are written"
    )
    parser.add_argument("--plot", type=Path, help="also draw how the times grow with the population")
    arguments = parser.parse_args()

    # pip has compiled the peers' modules. Without this, a new process could have to compile ours each time.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    print(machine)
    results = {}
    for name, (rows, measure, columns) in TABLES.items():
        words = arguments.words or [name]
        if chosen := [row for row in rows if name in words or any(word in row.job for word in words)]:
            results[name] = printed(map(measure, chosen), columns)
    known = {
        name: [{key: value if value == value else None for key, value in row.items()} for row in rows]
        for name, rows in results.items()
    }
    arguments.json.write_text(json.dumps({"machine": machine} | known, indent=1, allow_nan=False))
    if arguments.plot:
        limits.draw_scaling(arguments.plot)
    return any(row.get("answers") == "DISAGREE" for rows in results.values() for row in rows)


if __name__ == "__main__":
    sys.exit(main())
