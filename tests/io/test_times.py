"""Times as strangers write them."""

import pytest

import stochepi_jax as se

MARCH = ["2021-03-08", "2021-03-09", "2021-03-10"]
WINTER = ["2021-11-01", "2021-12-01", "2022-01-01"]
ISO = ["2021-12-20", "2021-12-27", "2022-01-03"]
MMWR = ["2021-12-19", "2021-12-26", "2022-01-02"]


def table(heading, *times):
    return "\n".join([f"{heading},cases", *map("{},{}".format, times, (4, 9, 5))])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (table("Season,Week", "2021-2022,51", "2021-2022,52", "2021-2022,1"), MMWR),
        (table("saison,semaine ISO", "21/22,51", ",52", ",1"), ISO),
        (table("season,month", "2021/22,Nov", "2021/22,Dec", "2021/22,Jan"), WINTER),
        (table("epiweek", 202151, 202152, 202201), MMWR),
        (table("t", 202151, 202152, 202201), ISO),
        (table("date", 202111, 202112, 202201), WINTER),
        (table("Monat", "Nov 2021", "Dez 2021", "Jan 2022"), WINTER),
        (table("Year,Month", "2021,Nov.", "2021,December", "2022,Jan"), WINTER),
        (table("week", 51, 52, 1), [51, 52, 53]),
        (table("date,T", *(f"{x},4.5" for x in MARCH)).replace("\n", "\n,°C,people\n", 1), MARCH),
        (table("date", *MARCH).replace("\n", "\n-,(people)\n", 1), MARCH),
        (table("week", "W51", "W52", "W01"), [51, 52, 53]),
        (
            table("date", "25-Dec-99", "01-Jan-00", "08-Jan-00"),
            ["1999-12-25", "2000-01-01", "2000-01-08"],
        ),
        (
            table("date", "30/03/21", "31/03/21", "01/04/21"),
            ["2021-03-30", "2021-03-31", "2021-04-01"],
        ),
        (table("date", 210308, 210309, 210310), MARCH),
        (table("date", "8 mars 2021", "9 mars 2021", "10 mars 2021"), MARCH),
        (table("date", '"Monday, March 8th, 2021"', "Tue 9 Mar 2021", "10 Mar 2021 6 pm"), MARCH),
        (table("timestamp", 1615161600, 1615248000, 1615334400), MARCH),
        (table("when,time", *map("{},{}".format, MARCH, (12.5, 3.1, 8.2))), MARCH),
        (
            table("id,day_of_week,week,date", *(f"{k},{k},10,{x}" for k, x in enumerate(MARCH))),
            MARCH,
        ),
        (table("day,T", "1,4.1", "2,5.3", "3,6.0"), [1, 2, 3]),
        (
            table(
                "week",
                "2021-12-20 - 2021-12-26",
                "2021-12-27 - 2022-01-02",
                "2022-01-03 - 2022-01-09",
            ),
            ISO,
        ),
    ],
)
def test_forms(read, content, expected):
    found = read(content)
    assert (found.to_dict()["time"], found.values["cases"].tolist()) == (expected, [4, 9, 5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            table("date,onset", *map("{},2021-02-{}".format, MARCH, (20, 25, 26))),
            "choose with --time date or --time onset",
        ),
        (table("date", 202103, 202104, 202105), "--period week or month"),
        (table("date", "08-03-21", "09-03-21", "10-03-21"), "--date-order dmy or mdy"),
        (table("date", "Mar 8", "Mar 9", "Mar 10"), "has no year"),
        ("week,day,cases\n1,6,4\n1,7,5\n2,1,9\n2,2,4", "'day' starts again with each 'week'"),
        (table("year,week", "2021,51", "2021,52", "2021,1"), "--season-start 51"),
    ],
)
def test_a_time_that_is_in_doubt_is_refused_with_its_cause(read, content, message):
    with pytest.raises(se.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("937", "1.011", "1.048"), [937, 1011, 1048]),
        (("0.937", "1.011", "1.048"), [0.937, 1.011, 1.048]),
        (("1,937", "1,011,000", "1,048"), [1937, 1_011_000, 1048]),
    ],
)
def test_one_cell_settles_the_separator_of_its_column(read, cells, expected):
    content = "\n".join(["date;cases", *map("{};{}".format, MARCH, cells)])
    assert read(content).values["cases"].tolist() == expected


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        ("北京", "gbk"),
        ("发病数", "gb18030"),
        ("確診", "big5"),
        ("서울", "cp949"),
        ("陽性", "cp932"),
    ],
)
def test_east_asian_headings(read, heading, encoding):
    assert list(read(f"date,{heading}\n2021-03-08,4\n".encode(encoding)).values) == [heading]


@pytest.mark.parametrize(
    ("window", "kept"),
    [
        ({"since": "2021-12-27"}, [9, 5]),
        ({"until": "2021-W52"}, [4, 9]),
        ({"since": "2022"}, [5]),
        ({"since": "2021-12-21", "until": "2021-12-31"}, [9]),
    ],
)
def test_since_and_until(read, window, kept):
    found = read(table("week", "2021-W51", "2021-W52", "2022-W01"), **window)
    assert found.values["cases"].tolist() == kept


@pytest.mark.parametrize(
    ("dated_by", "first"),
    [
        (None, ["2021-12-13", "2021-12-20"]),
        ("start", ["2021-12-20", "2021-12-27"]),
        ("end", ["2021-12-14", "2021-12-21"]),
    ],
)
def test_dated_by(read, dated_by, first):
    found = read(table("date", *ISO), dated_by=dated_by).to_dict()
    assert [found["start"][0], found["end"][0]] == first


def test_a_month_without_its_count_is_a_row_and_no_note(read):
    assert read("month,cases\nNov-21,\nDec-21,4\nJan-22,").to_dict()["time"] == WINTER
