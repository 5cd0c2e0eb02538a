"""Reading what users have saved: tables and model files."""

from markovsir.files.runs import read_runs

__all__ = ["read_runs"]
