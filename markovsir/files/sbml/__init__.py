"""SBML files, translated into a `Compartmental`. What cannot be translated is refused by name."""

from markovsir.files.sbml.document import is_xml
from markovsir.files.sbml.translation import SbmlFile

__all__ = ["SbmlFile", "is_xml"]
