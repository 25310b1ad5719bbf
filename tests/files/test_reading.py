import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from svymix.errors import InputError, SvymixWarning
from svymix.files import packages
from svymix.files.reading import read_table

CLEAN = "y,x,région,weight\n1,-0.5,Rhône,1204.5\n0,1.25,Nord,88.0\n3,2.0,Rhône,12000.25\n"
TABLE = pd.read_csv(io.StringIO(CLEAN))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, rows in sheets.items():
            grid = pd.DataFrame([dict(enumerate(row)) for row in rows])
            grid.to_excel(writer, sheet_name=name, header=False, index=False)
    return file.getvalue()


ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "empty rows": CLEAN.replace("\n0", "\n\n,,,\n  \n0") + ",,,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in data": CLEAN.replace("5\n", "5,\n"),
    "separate accent": CLEAN.replace("ô", "o\u0302", 1).replace("é", "e\u0301"),
    "minus sign": CLEAN.replace("-", "−"),
    "thousands commas": CLEAN.replace("1204.5", '"1,204.5"'),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("12000", "12.000"),
    "thousands spaces": SEMICOLONS.replace("12000", "12\xa0000"),
    "excel's hint": "sep=;\n" + SEMICOLONS,
}


@pytest.mark.parametrize("variant", SAME)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, variant):
    assert_frame_equal(read(SAME[variant]), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "'région'.*--encoding 'cp1252'"),
        (CLEAN.encode().replace("ô".encode(), b"\xf4", 1), "not UTF-8"),
        ("Wave 3, final\n\n" + CLEAN, "line 3 as the header.*Wave 3.*--header 3"),
        ("# a, b, c, d, e\n" + CLEAN, "line 2 as the header"),
        ("Survey;;;\n;;;\n" + SEMICOLONS, "line 3 as the header"),
        (CLEAN + "Total,,,13292.75\n\nSource: made up\n", "'Total', 'Source: made up'"),
        (CLEAN.replace("weight\n", "weight\ncount,cm,,people\n"), "'count', 'cm', 'people'"),
    ],
)
def test_guesses_and_omissions_are_announced(read, content, message):
    with pytest.warns(SvymixWarning, match=message):
        assert_frame_equal(read(content), TABLE)


def test_options_settle_guesses(read):
    content = ("Wave 3\n" + CLEAN).encode("cp1252")
    assert_frame_equal(read(content, encoding="cp1252", header=2), TABLE)
    assert_frame_equal(read(CLEAN.replace(",", "  "), separator=" "), TABLE)


def test_a_cyrillic_code_page_is_recognised(read):
    places = ["Московская область", "Республика Татарстан", "Краснодарский край"]
    with pytest.warns(SvymixWarning, match="cp1251"):
        table = read(("y,place\n" + "".join(f"1,{p}\n" for p in places)).encode("cp1251"))
    assert table["place"].tolist() == places


def test_a_clean_file_gives_what_pandas_gives(read, fixtures, pairs):
    assert_frame_equal(read_table(fixtures / "pairs.csv"), pairs, check_exact=True)
    rng = np.random.default_rng(1)
    columns = {"x": rng.normal(size=500).round(3), "n": rng.poisson(3, 500), "whole": 2.0}
    table = pd.DataFrame(columns).assign(flag=lambda t: t.x > 0, text=rng.choice(["a", "b c"], 500))
    table.loc[400:, ["x", "text"]] = np.nan
    content = table.to_csv()
    assert_frame_equal(read(content), pd.read_csv(io.StringIO(content)), check_exact=True)


@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize(("decimal", "thousands"), [".,", ",.", ", ", ".'"])
def test_random_numbers_survive_each_spelling(read, separator, decimal, thousands):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.normal(0, 1e6, 300).round(2), "n": rng.integers(0, 9999, 300)})
    marks = str.maketrans(".,", decimal + thousands)
    text = table.map(lambda value: f"{value:,}".translate(marks))
    assert_frame_equal(read(text.to_csv(sep=separator, index=False)), table)


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [("y;w\n1;1.234\n2;567\n", 1.234, 1234), ('y,w\n1,"1,234"\n2,567\n', 1234, 1.234)],
)
def test_a_number_that_reads_two_ways_needs_the_option(read, content, point, comma):
    with pytest.raises(InputError, match=r"'w', '1.234'.*decimal=','.*--decimal"):
        read(content)
    assert read(content, decimal=".")["w"][0] == point
    assert read(content, decimal=",")["w"][0] == comma


def test_both_decimal_marks_in_one_file_are_announced(read):
    with pytest.warns(SvymixWarning, match="point in column 'x' but a decimal comma in 'picks'"):
        read('x,picks\n0.5,"1,2"\n1.5,"2,3"\n')


def test_codes_stay_distinct_however_late_they_come(read):
    table = read("y,school\n" + "1,7\n" * 1000 + "2,007\n3,\n")
    assert table["school"].dropna().unique().tolist() == ["7", "007"]
    assert table["y"].dtype == "int64"
    assert read("y,id\n1,90071992547409921\n2,90071992547409922\n3,\n")["id"].nunique() == 2


def test_a_stray_word_is_named_and_can_be_declared_missing(read):
    content = "y;x\n" + "1;2,5\n" * 300 + "2;refused\n3;NA\n"
    with pytest.warns(SvymixWarning, match=r"x \('refused' in data row 301\).*--missing"):
        assert read(content)["x"].dropna().unique().tolist() == ["2.5", "refused"]
    assert read(content, missing="refused")["x"].sum() == 750


def test_missing_codes_apply_to_their_own_columns(read):
    table = read("Age,group\n99,99\n40,-9\n.,1\n", missing={"age": [99], "*": ["-9"]})
    assert table.fillna(0).to_numpy().tolist() == [[0, 99], [40, 0], [0, 1]]


def test_na_may_be_a_place_and_none_is_an_answer(read):
    assert read("y,care\n1,None\n2,Some\n")["care"].tolist() == ["None", "Some"]
    with pytest.warns(SvymixWarning, match="Kept 'NA' as a label in: country"):
        assert read("y,country\n1,NA\n2,ZA\n")["country"].tolist() == ["NA", "ZA"]
    assert read("y,country\n1,NA\n2,ZA\n", missing=["NA"])["country"].count() == 1
    with pytest.warns(SvymixWarning, match="Read as missing: region"):
        assert read("y,region\n1,NA\n2,Europe\n", missing=[99])["region"].count() == 1
    assert read("y,region\n1,NA\n2,Europe\n", missing=[""])["region"].count() == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,x\n1,2\n", "Column 2 is now 'x.1'"),
        ("y,sex\n1,Male\n2,MALE\n", "'Male' and 'MALE'"),
        ("y,x,w\n1,2,3\n4,5\n6,7,8\n", "fewer fields than the header's 3: 3"),
        ('y,size,w\n1,"a,1\n2,b,1\n3,c",1\n4,d,1\n', "unclosed quote"),
    ],
)
def test_likely_slips_are_announced(read, content, message):
    with pytest.warns(SvymixWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("y,x\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "where column names should be"),
        ("y,x,w\n1,2,3\n1,2,5,3\n", {}, "line 3 has more fields"),
        ("y,x\n" + "1,2\n" * 300 + "1,2,3\n", {}, "line 302"),
        ('y,x\n1,"2\n3,4\n', {}, "unclosed quote"),
        (b"\x89PNG\r\n\x1a\n\x00\x01\x02", {}, "not a text table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], {}, "cannot be read"),
        (b"PK\x03\x04 cut short", {"name": "a.xlsx"}, "cannot be read"),
        (b"not Stata", {"name": "a.dta"}, "cannot be read"),
        (CLEAN, {"encoding": "ascii"}, "not in ascii"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
        (CLEAN, {"header": 0}, "lines 1 to 4"),
        (CLEAN, {"separator": "::"}, "one plain character"),
        (CLEAN, {"decimal": ";"}, "Choose from"),
        (CLEAN, {"missing": {"agee": [9]}}, "agee"),
    ],
)
def test_bad_files_and_options_are_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_workbook_with_notes_and_a_title(read):
    content = workbook(Notes=[["Made up"]], Data=[["Wave 3"], [], *[[None, *r] for r in ROWS]])
    with pytest.warns(SvymixWarning) as caught:
        assert_frame_equal(read(content, "a.XLSX"), TABLE)
    assert "--sheet 'Data'" in str(caught[0].message)


def test_several_tables_need_a_sheet(read):
    content = workbook(First=ROWS, Second=ROWS + ROWS[1:])
    with pytest.raises(InputError, match="First, Second.*--sheet"):
        read(content, "a.xlsx")
    with pytest.raises(InputError, match="Choose from: First, Second"):
        read(content, "a.xlsx", sheet="Third")
    assert [len(read(content, "a.xlsx", sheet=s)) for s in ("First", 2, "2")] == [3, 6, 6]


def test_a_workbooks_true_numbers_ignore_the_decimal_mark(read):
    table = read(workbook(Data=[["x", "id"], [1.234, "007"], ["2,5", 7]]), "a.xlsx")
    assert table.to_dict("list") == {"x": [1.234, 2.5], "id": ["007", "7"]}


def test_an_old_workbook(fixtures):
    table = read_table(fixtures / "old_workbook.xls")
    assert table.to_dict("list") == {"y": [1, 2], "g": ["007", "7"], "2020": [1.5, 2.5]}


def test_parquet_keeps_a_named_index(read):
    assert_frame_equal(read(TABLE.set_index("y").to_parquet(), "a.parquet"), TABLE)


@pytest.mark.parametrize(("suffix", "kind"), [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_stata_spss_and_sas_keep_zeros_and_codes(read, tmp_path, suffix, kind):
    table = pd.DataFrame({"y": [0, 2], "x": [0.0, 1.5], "code": ["007", "7"]})
    getattr(pyreadstat, f"write_{kind}")(table, tmp_path / "file")
    content = (tmp_path / "file").read_bytes()
    assert_frame_equal(read(content, f"a.{suffix}"), table, check_exact=True)
    assert_frame_equal(read(gzip.compress(content), f"a.{suffix}.gz"), table)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    codes = pd.DataFrame({"view": [2, 1, 9], "age": [30, 99, 41], "school": [1, 2, 2]})
    labels = {
        "view": {1: "Low", 2: "High", 3: "Unused", 9: "Refused"},
        "age": {99: "Refused"},
        "school": {1: "St Mary", 2: "St Mary"},
    }
    getattr(pyreadstat, f"write_{kind}")(codes, path, variable_value_labels=labels)
    with pytest.warns(SvymixWarning, match=r"age \(99 is 'Refused'\)"):
        table = read_table(path)
    assert table["view"].cat.categories.tolist() == ["Low", "High", "Refused"]
    assert table["age"].tolist() == [30, 99, 41]
    assert table["school"].tolist() == ["St Mary (1)", "St Mary (2)", "St Mary (2)"]
    assert read_table(path, missing=[99, "Refused"]).count().tolist() == [2, 2, 3]
    assert_frame_equal(read_table(path, labels=False), codes)


def test_spss_declared_missing_values_are_missing(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"age": [30, 99]}), path, missing_ranges={"age": [99]})
    assert read_table(path)["age"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("name", "package"),
    [("a.sav", "pyreadstat"), ("a.parquet", "pyarrow"), ("a.xls", "python-calamine")],
)
def test_a_missing_reader_is_named(read, monkeypatch, name, package):
    monkeypatch.setattr(packages, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        read(b"\xd0\xcf\x11\xe0", name)


def test_damaged_text_gives_a_table_or_a_message(read):
    rng = np.random.default_rng(3)
    for _ in range(60):
        content = list(CLEAN)
        for place in rng.integers(len(content), size=4):
            content[place] = rng.choice(list(',;"\n\t 0.-x'))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SvymixWarning)
            try:
                assert len(read("".join(content))) > 0
            except InputError as error:
                assert "cannot be read" not in str(error), content


def test_codes_that_merge_as_numbers_are_reported(read):
    with pytest.warns(SvymixWarning, match=r"same number: class \(1.1 and 1.10\)"):
        read("y,class\n1,1.1\n2,1.2\n3,1.10\n")
    assert read("y,price\n1,1.10\n2,1.25\n3,1.10\n")["price"].tolist() == [1.1, 1.25, 1.1]
