"""Reading what users have saved: tables and model files."""

from markovsir.files.model_files import load_model
from markovsir.files.runs import read_runs

__all__ = ["load_model", "read_runs"]
