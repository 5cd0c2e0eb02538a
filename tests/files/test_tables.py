"""Numbers, dates and text in a table of data."""

import datetime
import re
from fractions import Fraction

import pandas as pd
import pytest

import markovsir as ms
from markovsir.files.tables import read_table

NAMES = ["time", "S", "I", "susceptible", "infected", "cases", "chain", "households"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def table(text):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read_table("data.csv", NAMES)

    return table


def timed(cells, separator=","):
    return f"time{separator}I\n" + "".join(f'"{cell}"{separator}1\n' for cell in cells)


class TestNumbers:
    @pytest.mark.parametrize(
        "text",
        [
            'time,S\n0,"1,200"\n1,"1,000"\n2,999\n',
            'time,S\n"0,5",1.200\n1,1.000\n2,999\n',
            "time;S\n0,5;1.200\n1;1.000\n2;999\n",
            "time\tS\n0.5\t1,200\n1\t1,000\n2\t999\n",
            "time;S\n0;1 200\n1;1\u202f000\n2;999\n",
            "time;S\n0;1'200\n1;1’000\n2;999\n",
            "time;S\n0;1.200,00\n1;1.000,00\n2;999,00\n",
            "time,S\n0,1.2E+03\n1,１０００\n2,+999.000\n",
        ],
    )
    def test_thousands(self, table, text):
        assert table(text).counts("S").tolist() == [1200, 1000, 999]

    @pytest.mark.parametrize(
        ("text", "name"),
        [
            ("time;S\n0;1.000\n1;999\n", "S"),
            ("time;S\n0;29,000\n1;28,000\n", "S"),
            ("time;S\n0;29,000\n1;28,500\n", "S"),
            ("time;S\n1,125;9\n", "time"),
        ],
    )
    def test_what_may_be_decimals_or_thousands_is_refused(self, table, text, name):
        with pytest.raises(ms.InvalidData, match=rf"line 2, column '{name}': .* decimals or thousands"):
            table(text).counts(name) if name == "S" else table(text).times(name)

    def test_another_column_shows_the_decimal_mark(self, table):
        assert table("time;share\n1,125;0,5\n").times("time").tolist() == [1.125]

    def test_the_first_decimal_may_come_late(self, table):
        assert table(timed([*range(99), "99,5"], ";")).times("time").tolist() == [*range(99), 99.5]

    def test_a_late_thousand_is_not_one(self, table):
        with pytest.raises(ms.InvalidData, match="line 1002"):
            table(timed([*range(1000), "1.000"], ";")).times("time")

    def test_both_marks_in_one_column_are_refused(self, table):
        with pytest.raises(ms.InvalidData, match="line 3, column 'time'"):
            table(timed(["0.5", "1,5"], ";")).times("time")


class TestDates:
    @pytest.mark.parametrize(
        "form",
        [
            *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"),
            *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ"),
            *("%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S.%f+02:00"),
        ],
    )
    def test_they_become_days(self, table, form):
        dates = [datetime.datetime(2024, *day) for day in ((2, 3), (2, 28), (3, 1))]
        data = table(timed([date.strftime(form) for date in dates]))
        assert data.times("time").tolist() == [0, 25, 27]
        assert data.notes[0].startswith("Dates were read as days since 2024-02-0")

    @pytest.mark.parametrize(
        ("cells", "days"),
        [
            (["1666-06-18", "1666-10-20"], [0, 124]),
            (["1/13/2024 12:00 AM", "1/13/2024 6:00 PM"], [0, 0.75]),
            (["2024-03-31T00:00+01:00", "2024-03-31T07:00+02:00"], [0, 0.25]),
            (["31/12/99", "01/01/00"], [0, 1]),
            (["30-03-24", "31-03-24", "01-04-24"], [0, 1, 2]),
            (["2024-01-05", "2024-01-01"], [4, 0]),
            (["20000000", "20000050"], [20000000, 20000050]),
        ],
    )
    def test_particular_ones(self, table, cells, days):
        assert table(timed(cells)).times("time").tolist() == days

    @pytest.mark.parametrize(
        ("cells", "cause"),
        [
            (["01/01/2024", "01/02/2024"], "the order of day and month in '01/02/2024' cannot be told"),
            (["24-03-30", "24-03-31"], "the year in '24-03-31' could be the first number"),
            (["13/01/2024", "01/13/2024"], "'13/01/2024' has the day first"),
            (["2023-02-28", "2023-02-29"], "'2023-02-29' is not a date"),
            (["2024-01-01", "2024-13-01"], "'2024-13-01' is not a date"),
            (["2024-01-01", "5"], "'5' is not a date"),
            (["2024-01-01", ""], "time must be a number or a date, but it is missing"),
            (["2024-01-01", "2024-01-02 00:00Z"], "of '2024-01-02 00:00Z' and '2024-01-01', only one has a"),
        ],
    )
    def test_unclear_ones_are_refused(self, table, cells, cause):
        with pytest.raises(ms.InvalidData, match=re.escape(f"data.csv, line 3, column 'time': {cause}")):
            table(timed(cells)).times("time")

    def test_in_a_workbook_and_a_dataframe(self, tmp_path):
        frame = pd.DataFrame({"Date": pd.to_datetime(["2024-01-02 00:00", "2024-02-01 12:00"]), "I": [1, 2]})
        frame.to_excel(tmp_path / "data.xlsx", index=False)
        elapsed = frame.assign(Date=frame.Date - frame.Date[0])
        for source in (tmp_path / "data.xlsx", frame, frame.set_index("Date"), elapsed):
            assert read_table(source, NAMES).times("time").tolist() == [0, 30.5]


class TestText:
    @pytest.mark.parametrize("chains", [["1-2-1", "1", "1-1"], ["1", "2"], ["1-2-10"], ["1.10", "01"]])
    def test_a_chain_stays_as_it_was_written(self, table, chains):
        assert table("chain,households\n" + "".join(f"{c},5\n\n" for c in chains)).text("chain") == chains

    def test_a_lone_column_of_chains(self, table):
        assert table("chain\n1-1\n1-2\n").text("chain") == ["1-1", "1-2"]

    def test_a_spreadsheet_may_guard_it(self, table):
        assert table('chain,cases\n\'1-2,2\n"=""1-1""",1\n').text("chain") == ["1-2", "1-1"]

    def test_a_dataframe_may_mix_types(self):
        data = read_table(pd.DataFrame({"chain": [1.0, "1-2"], "cases": ["0", Fraction(2)]}), NAMES)
        assert (data.text("chain"), data.counts("cases").tolist()) == (["1", "1-2"], [0, 2])


class TestTable:
    def test_it_says_what_it_found(self, table):
        data = table("Susceptible,town,Infected,cases\n4,Eyam,1,2\n")
        assert data.columns == {"susceptible": "Susceptible", "infected": "Infected", "cases": "cases"}
        assert ("cases" in data, "S" in data, len(data), data.notes) == (True, False, 1, ["Ignored 'town'."])
        assert str(data.error(0, "infected", "No.")) == "data.csv, line 2, column 'Infected': No."
        with pytest.raises(ms.InvalidData, match="cannot find a column for households"):
            data.counts("households")

    @pytest.mark.parametrize(
        "cells",
        [[1, None], [1, -1], [1, 0.5], pd.array([1, None], "Int64"), ["1", None], [1, True], [1, [2]]],
    )
    def test_a_bad_cell_of_a_dataframe_gives_its_label(self, cells):
        with pytest.raises(ms.InvalidData, match="the DataFrame, row 'b', column 'I'"):
            read_table(pd.DataFrame({"I": cells}, index=["a", "b"]), NAMES).counts("I")

    def test_an_empty_dataframe(self):
        with pytest.raises(ms.InvalidData, match="no rows"):
            read_table(pd.DataFrame({"I": []}), NAMES)
