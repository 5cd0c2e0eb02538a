"""Where a report goes and in what format, settled before anything is solved."""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from click import UsageError

from markovsir.cli import atomic_files, formats, text_summary
from markovsir.cli.reports.base import Report
from markovsir.cli.terminal import reworded, tell

_FORMAT_OF_EXTENSION = {".txt": "table", ".csv": "csv", ".json": "json", ".mtx": "mtx"}
_PLOT_EXTENSIONS = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Destination:
    format: str
    #: The output file, or None for standard output.
    output: Path | None
    plot: Path | None

    @classmethod
    def checked(
        cls, offered: Sequence[str], format: str | None, output: Path | None, plot: Path | None, exact: bool
    ) -> Self:
        output = None if output == Path("-") else output
        for path in filter(None, (output, plot)):
            atomic_files.check(path)
        if plot and plot.suffix.lower() not in _PLOT_EXTENSIONS:
            raise UsageError(f"--plot must end in one of {', '.join(_PLOT_EXTENSIONS)}, not {plot.name!r}.")
        if plot and output and os.path.realpath(plot) == os.path.realpath(output):
            raise UsageError(f"--output and --plot are both {str(plot)!r}; give each its own file.")
        format = format or _format_of(output, offered)
        if exact and format == "mtx":
            raise UsageError("Matrix Market cannot hold fractions. With --exact, use --format csv or json.")
        return cls(format, output, plot)

    @property
    def csv_file(self) -> Path | None:
        """The output, if rows can be added to it one by one and read back."""
        is_file = self.output is not None and not atomic_files.is_stream(self.output)
        return self.output if is_file and self.format == "csv" else None

    def send(self, report: Report) -> None:
        if headline := report.headline():
            tell(headline)
        # The plot goes first, since a reader that closes the pipe ends the command.
        if self.plot:
            _save_plot(report, self.plot)
        if not self.output:
            for piece in self._text(report, sys.stdout.encoding or "utf-8"):
                sys.stdout.write(piece)
                if self.format == "table":  # Show a verdict at once, before its diagnosis is computed.
                    sys.stdout.flush()
            sys.stdout.flush()
        elif self.output != report.saved_in:
            with atomic_files.replacing(self.output) as file:
                file.writelines(piece.encode() for piece in self._text(report, "utf-8"))
        # The other formats have room for the notes themselves.
        for message in [*(report.notes() if self.format == "csv" else []), *report.warnings()]:
            tell(reworded(message))

    def _text(self, report: Report, encoding: str) -> Iterator[str]:
        match self.format:
            case "mtx":
                return formats.as_matrix_market(report)
            case "csv":
                return formats.as_csv(report)
            case "json":
                return formats.as_json(report)
        return text_summary.as_table(report, encoding)


def _format_of(output: Path | None, offered: Sequence[str]) -> str:
    if output is None or not output.suffix:
        return offered[0]
    known = {extension: name for extension, name in _FORMAT_OF_EXTENSION.items() if name in offered}
    if output.suffix.lower() not in known:
        raise UsageError(
            f"--output {output.name!r} does not end in one of {', '.join(known)}; give --format."
        )
    return known[output.suffix.lower()]


def _save_plot(report: Report, path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    if (figure := report.figure()) is None:
        return
    try:
        with atomic_files.replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
    finally:
        plt.close(figure)
