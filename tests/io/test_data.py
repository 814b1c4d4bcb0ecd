import datetime
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import stochepi_jax as se

AGENCIES = Path(__file__).parents[3] / "shared" / "data" / "agencies"
with_agencies = pytest.mark.skipif(
    not AGENCIES.is_dir(), reason="the agencies' files are not beside this checkout"
)
DATES = ["2021-01-04", "2021-01-11", "2021-01-18"]
CASES = [7, np.nan, 1234.5]


@pytest.mark.parametrize(
    "content",
    [
        "date,cases\n2021-01-04,7\n2021-01-11,\n2021-01-18,1234.5\n",
        "\ufeff Date ; CASES \r\n04.01.2021;7\r\n\r\n11.01.2021;n/a\r\n18.01.2021;1.234,5\r\n",
        'Cases, weekly\n\ndate,cases\n1/18/21,"1,234.5"\n1/11/21,-\n1/4/21,7\nSource: us\n',
        "date\tcases\n4 Jan 2021\t7\n11 Jan 2021\tNA\n18 Jan 2021\t1 234,5\n".encode("utf-16"),
        "date,cases,note\n20210104,7,été\n20210111,X,\n20210118,1234.5,\nTotal,1241.5,\n".encode(
            "cp1252"
        ),
        "date,cases\n44200,7\n44207,\n44214,1234.5\n",
        "week,cases\n2021-W01,7\n2021-W02,.\n2021-W03,1234.5\n",
        "week,cases\n202101,7\n202102,NaN\n202103,1234.5\n",
        "ISO year,ISO week,cases\n2021,1,7\n2021,2,\n2021,3,1234.5\n",
        "series,2021-01-04,2021-01-11,2021-01-18\ndeaths,0,0,1\ncases,7,,1234.5\n",
        "date,kind,value\n2021-01-04,cases,7\n2021-01-04,deaths,0\n2021-01-11,cases,\n"
        "2021-01-18,cases,1234.5\n",
        "date,cases\n2021-01-04T18:00:00,7\n2021-01-11T17:00:00,\n2021-01-18T17:00:00Z,1234.5\n",
    ],
)
def test_files_as_people_save_them(read, content):
    found = read(content, values="cases")
    assert found.to_dict()["time"] == DATES
    np.testing.assert_array_equal(found.values["cases"], CASES)


def test_a_dataframe_and_an_excel_sheet(tmp_path):
    frame = pandas.DataFrame({"cases": CASES}, pandas.to_datetime(DATES))
    np.testing.assert_array_equal(se.read_data(frame).values["cases"], CASES)
    space, link = "http://schemas.openxmlformats.org/", "officeDocument/2006/relationships"
    cells = [[f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in "tx"]]
    cells += [[f"<c><v>{x}</v></c>" for x in row] for row in ((1, 1.234), (2, 50))]
    rows = "".join(f'<row r="{k}">{"".join(row)}</row>' for k, row in enumerate(cells, 1))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book:
        book.writestr(
            "_rels/.rels",
            f'<Relationships><Relationship Id="r0" Type="{space}{link}/officeDocument" '
            'Target="xl/workbook.xml"/></Relationships>',
        )
        book.writestr(
            "xl/workbook.xml",
            f'<workbook xmlns:r="{space}{link}"><sheets><sheet name="a" sheetId="1" r:id="r1"/>'
            "</sheets></workbook>",
        )
        book.writestr(
            "xl/_rels/workbook.xml.rels",
            f'<Relationships><Relationship Id="r1" Type="{space}{link}/worksheet" '
            'Target="worksheets/a.xml"/></Relationships>',
        )
        book.writestr(
            "xl/worksheets/a.xml", f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
        )
    assert se.read_data(tmp_path / "a.xlsx").values["x"].tolist() == [1.234, 50]


@pytest.mark.parametrize(
    ("content", "advice", "option", "last"),
    [
        ("date,x\n01/02/2021,1\n02/02/2021,5\n", "--date-order", {"date_order": "dmy"}, 5),
        ('t,x\n1,900\n2,"1,234"\n', "--decimal", {"decimal": "."}, 1234),
        ("t,place,x\n1,a,1\n1,b,2\n", '--where "place=a"', {"where": {"place": "B"}}, 2),
        ("t,place,x\n1,a,1\n1,b,2\n", "--sum", {"sum_rows": True}, 3),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, advice, option, last):
    with pytest.raises(se.InputError, match=advice):
        read(content)
    assert read(content, **option).values["x"][-1] == last


def test_week_53_tells_the_two_systems_apart(read):
    assert read("week,x\n201452,1\n201453,2\n").to_dict()["time"][-1] == "2014-12-28"
    assert read("year,week,x\n2015,52,1\n2015,53,2\n").to_dict()["time"][-1] == "2015-12-28"


def test_a_negative_correction_is_reported_and_kept_from_a_count_law(read):
    content = "t,cases\n1,2\n2,9\n3,8\n"
    found = read(content, cumulative=True)
    assert found.values["cases"].tolist() == [2, 7, -1]
    assert any("negative" in note for note in found.notes)
    with pytest.raises(se.InputError, match=r"cases is -1 at 3\.0.*--negative"):
        se.log_likelihood(se.models.sir(), found, observe={"cases": "poisson(infection)"})
    assert read(content, cumulative=True, negative="zero").values["cases"][-1] == 0


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dates(datetime.date(1975, 1, 1), datetime.date(2026, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%Y.%m.%d", "%d-%b-%y", "%B %d %Y", "%Y%m%d"]),
    st.sampled_from(",;\t|"),
    st.permutations(range(30)),
)
def test_any_spelling_of_dates_in_any_order(read, first, form, separator, order):
    days = [first + datetime.timedelta(k) for k in range(30)]
    lines = [f"day{separator}x", *(f"{days[k].strftime(form)}{separator}{k}" for k in order)]
    found = read("\n".join(lines))
    assert found.to_dict()["time"] == [day.isoformat() for day in days]
    assert found.values["x"].tolist() == list(range(30))


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([*',,;\n\n\n" 12-/.#', "t", "date", "x", "week", "2020", "NA"])))
def test_arbitrary_text_gives_data_or_a_clear_error(read, pieces):
    try:
        outcome = len(read("".join(pieces)).time) > 0
    except se.InputError as error:
        outcome = "data.csv: " in str(error)
    assert outcome


@with_agencies
@pytest.mark.parametrize(
    ("file", "column", "where", "expected"),
    [
        ("cdc_ilinet_national", "ILITOTAL", {}, (238, "2020-09-27", "2025-04-13", 13804328)),
        ("jhu_confirmed_global_wide", "Italy", {}, (76, "2020-01-22", "2020-04-06", 132547)),
        ("italy_dpc_nazionale", "nuovi_positivi", {}, (292, "2020-02-24", "2020-12-11", 1806105)),
        (
            "spf_hospital_incidence",
            "incid_hosp",
            {"dep": "75"},
            (37, "2020-03-19", "2020-04-24", 7822),
        ),
        ("ecdc_worldwide", "cases", {"geoId": "ES"}, (127, "2019-12-31", "2020-05-06", 219329)),
        ("osaka_summary_sjis", "陽性人数", {}, (393, "2020-01-26", "2021-02-21", 46581)),
        (
            "austria_ages_timeline",
            "AnzahlFaelle",
            {"Bundesland": "Österreich"},
            (312, "2020-02-26", "2021-01-02", 364574),
        ),
        ("sentinelles_ili", "inc", {}, (1832, "1984-10-29", "2019-12-02", 113099387)),
        ("japan_idwr_one_week_sjis", None, {}, None),
    ],
)
def test_agencies_files(file, column, where, expected):
    if expected is None:
        with pytest.raises(se.InputError, match="does not look like a time series"):
            se.read_data(AGENCIES / f"{file}.csv")
        return
    found = se.read_data(
        AGENCIES / f"{file}.csv", None, column, where=where, cumulative="jhu" in file
    )
    times = found.to_dict()["time"]
    assert (len(times), times[0], times[-1], np.nansum(found.values[column])) == expected


@with_agencies
def test_an_agencys_decimal_commas():
    found = se.read_data(AGENCIES / "austria_ages_timeline.csv", where={"Bundesland": "Österreich"})
    assert found.values["SiebenTageInzidenzFaelle"].sum() == pytest.approx(28204.976, abs=1e-3)
