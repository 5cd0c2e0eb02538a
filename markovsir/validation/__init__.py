"""Holding a simulator against the exact laws."""

from markovsir.validation.report import ValidationReport
from markovsir.validation.verdict import validate

__all__ = ["ValidationReport", "validate"]
