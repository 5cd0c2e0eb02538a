"""Tables that print every label of a state. pandas leaves a repeated one blank. This imports pandas."""

from typing import Any

import pandas as pd

from markovsir import checks

#: A notebook shows only the corners of a table with more cells, so its formulas are not typeset.
_MOST_TYPESET = 1200


class StateFrame(pd.DataFrame):
    def __repr__(self) -> str:
        with _every_label():
            return super().__repr__()

    def _repr_html_(self) -> Any:
        return _html(pd.DataFrame(self))


class StateSeries(pd.Series):
    def __repr__(self) -> str:
        with _every_label():
            return super().__repr__()

    def _repr_html_(self) -> Any:
        return _html(self.to_frame(""))


def _every_label() -> Any:
    return pd.option_context("display.multi_sparse", False, "display.max_colwidth", None)


def _html(table: Any) -> Any:
    if table.size <= _MOST_TYPESET and checks.has_symbols(table.to_numpy()):
        import sympy

        table = table.map(lambda each: f"${sympy.latex(each)}$")
    with _every_label():
        return table._repr_html_()
