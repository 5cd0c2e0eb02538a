"""Reading what users have saved: tables and model files."""

from markovsir.files.model_files import load_model, load_observation
from markovsir.files.runs import read_runs

__all__ = ["load_model", "load_observation", "read_runs"]
