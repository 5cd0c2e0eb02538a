"""Print markovsir's speed beside fairly written peers: python tests/benchmarks [WORDS...]

Words choose the rows whose name contains one of them. Run nothing else meanwhile.
"""

import sys

import declared
import discrete
import exact
import sir
import sweeps
from harness import report

if __name__ == "__main__":
    words = sys.argv[1:]
    sys.exit(
        report(
            [
                row
                for row in sir.ROWS + discrete.ROWS + exact.ROWS + declared.ROWS + sweeps.ROWS
                if not words or any(word in row.job for word in words)
            ]
        )
    )
