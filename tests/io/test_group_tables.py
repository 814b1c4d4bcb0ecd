import csv
import io
import time

import numpy as np
import pandas
import pytest

from stochepi_jax._base.errors import InputError
from stochepi_jax._base.labels import Labels
from stochepi_jax._io.group_tables import read_labels, read_values
from tests.support import shared

AGE = Labels("age", ["0-4", "5-9", "10+"])
PLACE = Labels("place", ["north", "south"])
ZONE = Labels("zone", ["1", "2", "3"])
CODE = Labels("code", ["01000", "02000", "10000"])
MATRIX = [[11, 12, 13], [21, 22, 23], [31, 32, 33]]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        file = tmp_path / "a.csv"
        file.write_bytes(text if isinstance(text, bytes) else text.replace("/", "\n").encode())
        return file

    return save


@pytest.mark.parametrize(
    ("text", "settings", "labels"),
    [
        ("place/north/south", {}, "north|south"),
        ("region/New York/Ohio/New South Wales", {}, "New York|Ohio|New South Wales"),
        ("place name/New York/New Delhi", {"column": "place name"}, "New York|New Delhi"),
        ("place/New York/New Delhi", {}, "New York|New Delhi"),
        ("0-4/5-9/10+", {}, "0-4|5-9|10+"),
        ("subpop/01000/02000", {}, "01000|02000"),
        ("place/2/1/3", {}, "2|1|3"),
        ('"","x"/"1","a"/"2","b"', {"column": "x"}, "a|b"),
        ('"place"/"1" "a b"/"2" "c"', {}, "a b|c"),
        ("Places of the study//place/a/b//Source: the census", {}, "a|b"),
        ("place,kind/a,town/b,/c,city", {}, "a|b|c"),
        ("place;n/b;1.000,5/a;2/Total;1.002,5", {}, "b|a"),
        ("place,age,n/b,x,1/b,y,2/a,x,3/a,y,4/All,x,4/All,y,6", {}, "b|a"),
        ("place,year,n/b,2020,1/b,2021,2/a,2020,3/a,2021,4", {}, "b|a"),
        ("name,place,n/Köln,01,5/Bonn,02,6".replace("/", "\n").encode("cp1252"), {}, "01|02"),
        ("place,n/NA,1/NB,2", {}, "NA|NB"),
        ("```csv/place,n/a,1/b,2/```", {}, "a|b"),
    ],
)
def test_labels_are_read(saved, text, settings, labels):
    assert read_labels(saved(text), "place", settings) == tuple(labels.split("|"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("place,n/a,1/b,2/a,3", "line 4: the label 'a' is on line 2"),
        ("place,size/a,1/a,3", "line 3: the label 'a'"),
        ("place,age,n/a,x,1/a,y,2/b,x,1/a,x,3", "line 5: the label 'a'"),
        ("place,n/a,1/b,2/Total,7", "line 4: 'Total' looks like a total"),
        ("place/a/b/All places", "looks like a total"),
        ("place,n/a,1/,2/b,3", "line 3: the label is empty"),
        ("place,n/a,1/b,2/Provisional", "a label or a footnote"),
        ("north/south/east", "a heading or the first label"),
        ("Zone A/Zone B", "a heading or the first label"),
        ("name,n/a,1", "column = "),
        ("place", "no rows"),
        ("", "no table"),
    ],
)
def test_doubtful_labels_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_labels(saved(text), "place", {})


@pytest.mark.parametrize(
    ("text", "group", "settings"),
    [
        ("age,n/10+,3/0-4,1500/5-9,2.5", AGE, {}),
        ("Census 2021;/;/band;n/10 +;3/0–4;1.500/5-9;2,5/All ages;1505,5/Source: ONS;", AGE, {}),
        ('a,b,n/x,10+,3/y,0-4,"1,500"/z,5-9,2.5', AGE, {}),
        ("age,2020,2021/10+,9,3/0-4,9,1500/5-9,9,2.5", AGE, {"column": "2021"}),
        ("age,2020,2021/10+,9,3/0-4,9,1500/5-9,9,2.5", AGE, {"column": 2021, "labels": ["age"]}),
        (",0/10+,3/0-4,1500/5-9,2.5", AGE, {}),
        ("10+,3/0-4,1500/5-9,2.5", AGE, {}),
        ('"x"/"10+" 3/"0-4" 1500/"5-9" 2.5', AGE, {}),
        ("10+,0-4,5-9/3,1500,2.5", AGE, {}),
        ("name,10+,0-4,5-9,Total/people,3,1500,2.5,1505.5", AGE, {}),
        ("name,10+,0-4,5-9/other,1,1,1/people,3,1500,2.5", AGE, {"column": "people"}),
        ("X10.,X0.4,X5.9/3,1500,2.5", AGE, {}),
        (",id,n/1,3,3/2,1,1500/3,2,2.5", ZONE, {}),
        ("3,3/1,1500/2,2.5", ZONE, {}),
        ("3,1,2/3,1500,2.5", ZONE, {}),
        ("a,b,n/1,3,3/2,1,1500/3,2,2.5", ZONE, {"labels": "b", "column": "n"}),
        ("USPS,subpop,n/C,10000,3/A,01000,1500/B,02000,2.5", CODE, {}),
    ],
)
def test_values_are_joined_on_labels(saved, text, group, settings):
    assert read_values(saved(text), [group], settings)[0].tolist() == [1500, 2.5, 3]


@pytest.mark.parametrize(
    ("text", "over", "message"),
    [
        ("age,n/0-4,1/5-8,2/10+,3", [AGE], "line 3: no label '5-8' in age"),
        ("band,n/0-5,1/5-9,2/10+,3", [AGE], "line 2: no label '0-5' in age"),
        ("age,n/0-4,1/5-9,2/10+,3/0-4,1", [AGE], "line 5: age '0-4' is on line 2"),
        ("age,n/0-4,1/10+,3", [AGE], "no row for age '5-9'"),
        ("age,n/0-4,1/5-9,2/10+,", [AGE], "line 4: the cell in column 'n' for '10.' is empty"),
        ("age,n/0-4,NA/5-9,2/10+,1", [AGE], "line 2: 'NA' .* not a number"),
        ("age,n/0-4,1e999/5-9,2/10+,1", [AGE], "line 2: '1e999'"),
        ("age,a,b/0-4,1,1/5-9,2,2/10+,3,3", [AGE], "column = "),
        ("age;n/0-4;1,500/5-9;2,250/10+;3,125", [AGE], "with the key decimal"),
        ("n/1/2/3", [AGE], "nothing is matched by position"),
        ("id,n/1000,1/2000,2/10000,3", [CODE], "write '01000'"),
        ("a,b,n/1,3,7/2,1,8/3,2,9", [ZONE], "labels = "),
        ("0-4,5-9,11+/1,2,3", [AGE], "line 1: no label '11.'"),
        ("age,place,n/0-4,north,1/0-4,south,2", [AGE, PLACE], "age '5-9' with place 'north'"),
        ("age,north,east/0-4,1,2/5-9,1,2/10+,1,2", [AGE, PLACE], "no label 'east'"),
        ("1,2/3,4/5,6", [AGE, PLACE], "nothing is matched by position"),
        ("1,2/3,4", [AGE, AGE], "2 rows of 2 numbers"),
        ("5,6,7/4,5/7,8,9", [AGE, AGE], "line 2: the cell"),
        ("0,1,2/4,5,6/7,8,9", [AGE, AGE], "looks like labels"),
        ("V1,V2,V3/4,5,6/7,8,9", [AGE, AGE], "2 rows of 3"),
        ("01000,02000,10000/4,5,6/7,8,9", [CODE, CODE], "2 rows of 3"),
        (",1,2/1,5,6/2,8,9", [ZONE, ZONE], "2 rows of 2|no column for zone '3'"),
        ("0,1,2/1,5,6/2,8,9", [ZONE, ZONE], "looks like labels"),
        ("1,2,5/2,3,6/3,1,7", [ZONE, ZONE], "a list .* or a matrix"),
        (",0-4,5-9,9+/0-4,1,2,3/5-9,1,2,3/10+,1,2,3", [AGE, AGE], "line 1: no label '9.'"),
        (",0-4,5-9,10+/0-4,1,2,3/0-4,1,2,3/10+,1,2,3", [AGE, AGE], "line 3: age '0-4'"),
        ("0-4,5-9,10+,band/1,2,3,a/1,2,3,b/1,2,3,c", [AGE, AGE], "no label 'band'"),
        ("age,0-4,5-9,10+,90+/0-4,1,2,3,4/5-9,1,2,3,4/10+,1,2,3,4", [AGE, AGE], "no label '90.'"),
        ("a,b,c/1,2,3/1,2,3/1,2,3", [AGE, AGE], "no label 'a'"),
        ("from,to,n/0-4,5-9,1/0-4,5-9,2", [AGE, AGE], "line 3: .* is on line 2"),
        ("from,to,n/0-4,5-8,1/0-4,5-9,2", [AGE, AGE], "line 2: no label '5-8'"),
        ("0-5,5-9,1/0-4,5-9,2/5-9,0-4,2/5-9,10+,2", [AGE, AGE], "line 1: no label '0-5'"),
        ("ori,dest,n/1000,2000,1", [CODE, CODE], "write '01000'"),
    ],
)
def test_faulty_values_are_refused(saved, text, over, message):
    with pytest.raises(InputError, match=message):
        read_values(saved(text), over, {})


@pytest.mark.parametrize(
    ("text", "group", "said"),
    [
        ("11,12,13/21,22,23/31,32,33", AGE, "by position .* from '0-4' to '10.'"),
        ("11,12,13/21,22,23/31,32,33", ZONE, "a bare matrix: a row is the person"),
        ("Contacts a day in 2021/11 12 13/21 22 23/31 32 33/Source: a survey", AGE, "bare"),
        ("0,1,2/11,12,13/21,22,23/31,32,33", AGE, "only numbers the columns"),
        (",0,1,2/0,11,12,13/1,21,22,23/2,31,32,33", ZONE, "only numbers the rows"),
        ('"V1" "V2" "V3"/"1" 11 12 13/"2" 21 22 23/"3" 31 32 33', AGE, "by position"),
        ("X5.9,X0.4,X10./22,21,23/12,11,13/32,31,33", AGE, "R's names"),
        ("2,1,3/22,21,23/12,11,13/32,31,33", ZONE, "rows have no labels"),
        ("# 5-9 0-4 10+/22 21 23/12 11 13/32 31 33", AGE, "rows have no labels"),
        ("5-9,22,21,23/0-4,12,11,13/10+,32,31,33", AGE, "columns have no labels"),
        ("10+,5-9,0-4,age/23,22,21,5-9/13,12,11,0-4/33,32,31,10+", AGE, "a labelled matrix"),
        (",band,0-4,5-9,10+/1,5-9,21,22,23/2,0-4,11,12,13/3,10+,31,32,33", AGE, "left out"),
        ("age,0-4,5-9,10+,Remarks/0-4,11,12,13/5-9,21,22,23,new/10+,31,32,33", AGE, "Remarks"),
        ("age,0-4,5-9,10+/,-,-,-/0-4,11,12,13/5-9,21,22,23/10+,31,32,33", AGE, "line 2"),
        ("to\\from,0-4,5-9,10+/0-4,11,12,13/5-9,21,22,23/10+,31,32,33", AGE, "in the corner"),
        ("0,3,1,2/2,23,21,22/1,13,11,12/3,33,31,32", ZONE, "in the corner"),
        (
            ",0-4,5-9,10+,Total/0-4,11,12,13,36/5-9,21,22,23,66/10+,31,32,33,96/Total,63,66,69,198",
            AGE,
            "as totals",
        ),
    ],
)
def test_matrices_are_read(saved, text, group, said):
    values, sentence, notes = read_values(saved(text), [group, group], {})
    assert values.tolist() == MATRIX
    assert pandas.Series([sentence, *notes]).str.contains(said).any(), (sentence, notes)


@pytest.mark.parametrize(
    ("text", "settings", "by_order"),
    [
        ("from,to,n/1,2,3/2,2,1", {}, False),
        ("dest,ori,amount/2,1,3/2,2,1", {}, False),
        ("contacts,contact_age,age/3,2,1/1,2,2", {}, False),
        (",Target,Source,weight/0,2,1,3/1,2,2,1", {}, False),
        ("b,a,n/2,1,3/2,2,1", {"from": "a"}, False),
        ("a,b,n/1,2,3/2,2,1", {}, True),
        ("1,2,3/2,2,1", {}, True),
        ("1,2,3/2,2,1/3,3,0", {"form": "list"}, True),
    ],
)
def test_a_list_of_pairs_has_a_direction(saved, text, settings, by_order):
    values, sentence, notes = read_values(saved(text), [ZONE, ZONE], settings)
    assert values.tolist() == [[0, 3, 0], [0, 1, 0], [0, 0, 0]]
    assert ("order of the columns" in sentence) == by_order
    assert ("order of the columns" in " ".join(notes)) == by_order


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"colum": "n"}, "did you mean 'column'"), ({"column": ["n"]}, "column needs text")],
)
def test_faulty_settings_are_refused(saved, settings, message):
    with pytest.raises(InputError, match=message):
        read_values(saved("place,n/north,1/south,2"), [PLACE], settings)


def test_the_form_settles_a_small_matrix(saved):
    file = saved("1,2,5/2,3,6/3,1,7")
    assert read_values(file, [ZONE, ZONE], {"form": "bare"})[0][2].tolist() == [3, 1, 7]
    assert read_values(file, [ZONE, ZONE], {"form": "list"})[0][2].tolist() == [7, 0, 0]


def forms_of(values, rows, columns, rng):
    """The same array as tables of several forms, each in an order of its own."""
    down, across = rng.permutation(len(rows)), rng.permutation(len(columns))
    heads = [columns.labels[j] for j in across]
    body = [[rows.labels[i], *values[i, across]] for i in down]
    pairs = [[columns.labels[j], rows.labels[i], values[i, j]] for i in down for j in across]
    pairs = [pairs[k] for k in rng.permutation(len(pairs))]
    yield [["", *heads], *body]
    yield [heads, *body]
    yield [[rows.group, *heads], *body]
    if rows == columns:
        yield values.tolist()
        yield [heads, *values[np.ix_(across, across)]]
        yield [["to", "from", "amount"], *pairs]
    else:
        yield [[columns.group, rows.group, "n"], *pairs]
        sides = [[columns.labels[j], *values[down, j]] for j in across]
        yield [[columns.group, *(rows.labels[i] for i in down)], *sides]


@pytest.mark.parametrize("seed", range(40))
def test_any_order_and_form_gives_the_same_array(tmp_path, seed):
    rng = np.random.default_rng(seed)
    style = ["{}", "0{}000", "{}0-99", "Saint Paul {}"][seed % 4]
    rows = Labels("age", [style.format(k + 1) for k in range(rng.integers(2, 7))])
    other = Labels("place", ["Köln", "New York", "c", "d"][: rng.integers(2, 5)])
    for columns in (rows, other):
        values = rng.integers(1, 10**6, (len(rows), len(columns))) / 100
        for table in forms_of(values, rows, columns, rng):
            separator, text = rng.choice([",", ";", "\t"]), io.StringIO()
            csv.writer(text, delimiter=separator).writerows(table)
            text = text.getvalue().replace(".", "," if separator == ";" else ".")
            text = rng.choice(["", "Table of the study\n\n"]) + text
            text += rng.choice(["", "\nSource: the census\n"])
            (tmp_path / "a.csv").write_bytes(text.encode(rng.choice(["utf-8-sig", "utf-16"])))
            found = read_values(tmp_path / "a.csv", [rows, columns], {})[0]
            assert found.tolist() == values.tolist(), text


def test_three_groups(saved):
    over = [AGE, PLACE, ZONE]
    index = pandas.MultiIndex.from_product([x.labels for x in over], names=["age", "where", "zone"])
    long = pandas.Series(np.arange(18.0) + 5, index, name="n")
    for table in (long.iloc[::-1], long.unstack("where")):
        found = read_values(saved(table.to_csv()), over, {})[0]
        assert found.tolist() == long.to_numpy().reshape(3, 2, 3).tolist()


def test_large_tables_are_read_quickly(saved):
    group = Labels("place", [f"p{k}" for k in range(100_000)])
    file = saved("place,n/" + "/".join(f"p{k},{k}" for k in reversed(range(100_000))))
    start = time.process_time()
    assert read_labels(file, "place", {}) == group.labels[::-1]
    assert (read_values(file, [group], {})[0] == np.arange(100_000)).all()
    assert time.process_time() - start < 20


def test_the_published_tables():
    people = shared("data/structure/uk_population.csv")
    contacts = shared("data/structure/uk_contacts_all.csv")
    age = Labels("age", read_labels(people, "age", {}))
    assert read_values(people, [age], {})[0].tolist() == pandas.read_csv(people).population.tolist()
    values, sentence, _ = read_values(contacts, [age, age], {})
    assert (values == np.loadtxt(contacts, delimiter=",")).all()
    assert sentence == (
        "uk_contacts_all.csv, a bare matrix: a row is the person, and a column those met"
    )
    states = shared("data/structure/us_states.csv")
    place = Labels("place", read_labels(states, "place", {"column": "subpop"}))
    assert read_values(states, [place], {})[0][place.place("56000")] == 581024
    trips = shared("data/structure/us_commuting.csv")
    values = read_values(trips, [place, place], {})[0]
    assert values[place.place("01000"), place.place("02000")] == 198
    assert values.sum() == pandas.read_csv(trips).amount.sum()
