"""Testing a simulator's runs against a model's exact distributions."""

from markovsir.validation.report import ValidationReport
from markovsir.validation.verdict import validate

__all__ = ["ValidationReport", "validate"]
