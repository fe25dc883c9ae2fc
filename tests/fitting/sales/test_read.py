import numpy as np
import pandas as pd
import pytest

from subst_env import InputError
from subst_env.fitting import read_sales
from subst_env.fitting.reading import cells, tables

PRICES = [[1250.5, 4.25], [999.0, 4.5], [1100.25, 3.75]]
UNITS = [[1200, 30], [2500, 28], [1800, 41]]
NAMES = ("Café, noir", "Colgate Total")
DATES = pd.to_datetime(["2024-01-29", "2024-02-05", "2024-10-01"])
CLEAN = pd.DataFrame(
    {
        "period": np.repeat([1, 2, 10], 2),
        "product": NAMES * 3,
        "price": np.ravel(PRICES),
        "units": np.ravel(UNITS),
        "customers": 25000,
    }
)
HEAD = "period,product,price,units,customers\n"


def written(sep=",", number=None, frame=CLEAN, **columns):
    if number:
        columns |= {name: frame[name].map(number) for name in ("price", "units", "customers")}
    return frame.assign(**columns).to_csv(index=False, sep=sep, lineterminator="\n")


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def dated(form):
    return written(period=np.repeat(DATES.strftime(form), 2), frame=CLEAN)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sales(path, **options)

    return run


def assert_clean(sales):
    assert sales.products == NAMES
    assert (sales.prices.tolist(), sales.units.tolist()) == (PRICES, UNITS)
    assert sales.customers.tolist() == [25000] * 3


SPELLINGS = {
    "clean": written(),
    "byte-order mark": written().encode("utf-8-sig"),
    "UTF-16": written("\t").encode("utf-16"),
    "UTF-16 without a mark": written().encode("utf-16-be"),
    "Windows lines": written().replace("\n", "\r\n"),
    "decimal commas": written(";", european),
    "Excel's hint": "sep=;\n" + written(";", european),
    "thousands commas": written(",", "{:,}".format),
    "thousands spaces": written(";", lambda v: european(v).replace(".", "\u202f")),
    "apostrophes": written(";", lambda v: f"{v:,}".replace(",", "'")),
    "dollars": written(price=CLEAN.price.map("${:,.2f}".format)),
    "euros": written(";", price=CLEAN.price.map(european) + " €"),
    "headers": written().replace(HEAD, " WEEK , Item,Unit Price (EUR),qty_sold ,Store Traffic\n"),
    "titles": "Sales report\nPrinted 1 May, 2024\n\n" + written(),
    "empty rows": written().replace("\n", "\n\n,,,,\n"),
    "totals": written() + "Total,,,5599,\n,Colgate total,4.1,99,\nSource: tills\n",
    "repeated header": written(frame=CLEAN[:2]) + written(frame=CLEAN[2:]),
    "shuffled": written(frame=CLEAN.sample(frac=1, random_state=1)),
    "week labels": written(period="Week " + CLEAN.period.astype(str)),
    "ISO weeks": written(period=np.repeat(["2023-W52", "2024-W1", "2024-W10"], 2)),
    "year and week": written(period=np.repeat([52, 1, 2], 2), year=np.repeat([23, 24, 24], 2)),
    **{form: dated(form) for form in ("%F", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y")},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_files_as_people_save_them_read_as_the_clean_one(read, name):
    assert_clean(read(SPELLINGS[name]))


def test_code_page_is_read_with_a_warning_or_as_told(read):
    with pytest.warns(UserWarning, match="Windows-1252.*Café.*--encoding"):
        assert_clean(read(written().encode("cp1252")))
    text = written().replace("Café", "Чай")
    assert "Чай, noir" in read(text.encode("cp1251"), encoding="cp1251").products


def test_data_frame_and_workbook_read_as_the_clean_file(tmp_path):
    pytest.importorskip("openpyxl")
    frame, path = CLEAN.assign(period=np.repeat(DATES, 2)), tmp_path / "sales.xlsx"
    assert_clean(read_sales(frame))
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Notes"]).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="2024", index=False, startrow=3, startcol=1)
    assert_clean(read_sales(path))
    with pd.ExcelWriter(path, mode="a") as book:
        frame[:2].to_excel(book, sheet_name="2025", index=False)
    with pytest.raises(InputError, match="--sheet"):
        read_sales(path)
    assert_clean(read_sales(path, sheet="2024"))


def test_options_map_columns_choose_products_and_give_the_market(read):
    text = written(frame=CLEAN.drop(columns="customers").rename(columns={"units": "Cases"}))
    options = {"columns": {"units": "cases"}, "market_size": 25000}
    assert_clean(read(text, **options))
    sales = read(text, products="colgate total, Café, noir", **options)
    assert sales.products == NAMES[::-1]
    assert sales.units[0].tolist() == UNITS[0][::-1]
    assert read(text, products=[NAMES[1]], **options).counts["other_products"] == 3


def test_ambiguous_numbers_name_the_option_that_settles_them(read):
    text = "period;product;price;units;customers\n1;a;2;1.200;9000\n"
    with pytest.raises(InputError, match=r"row 2, column 'units': '1.200'.*--decimal"):
        read(text)
    assert read(text, decimal="comma").units.item() == 1200
    assert read(text, decimal="point").units.item() == 1.2


def test_ambiguous_dates_name_the_option_that_settles_them(read):
    text = HEAD + "01/02/2024,a,2,10,99\n02/01/2024,a,2,20,99\n"
    with pytest.raises(InputError, match="--date-order"):
        read(text)
    assert read(text, date_order="dmy").units.ravel().tolist() == [20, 10]
    assert read(text, date_order="mdy").units.ravel().tolist() == [10, 20]


def test_every_rule_is_applied_and_counted(read):
    rows = [
        *("1,a,2,10,99", "1,a,2,10,99", "1,b,3,0,99"),
        *("2,a,2,10,99", "2,A,4,30,99", "2,b,3,8,99", "2,b,3,(3),99"),
        *("3,a,,5,99", "3,b,3,7,99", "4,a,2,1,"),
    ]
    text = HEAD + "\n".join(rows)
    sales = read(text)
    np.testing.assert_array_equal(sales.units, [[10, 0], [40, 5], [np.nan, 7]])
    np.testing.assert_array_equal(sales.prices, [[2, 3], [3.5, 3], [np.nan, 3]])
    rules = "duplicates zero_sales merged respelt returns incomplete missing no_customers"
    assert {rule: n for rule, n in sales.counts.items() if n} == dict.fromkeys(rules.split(), 1)
    assert read(text, keep_duplicates=True).units[0, 0] == 20


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        (HEAD, "no sales"),
        ("period,product,price\n1,a,2\n", "no column for units.*--units-column"),
        ("period,product,price,units\n1,a,2,3\n", "--market-size"),
        ("period,product,price,qty,quantity\n1,a,2,3,4\n", "could each be the units"),
        ("period,product,price,sales,customers\n1,a,2,$30,99\n", "holds money"),
        (HEAD + "1,a,two,3,99\n", "row 2, column 'price': 'two' is not a number"),
        (HEAD + "1,a,-2,3,99\n", "is negative"),
        (HEAD + "1,a,$2,3,99\n2,a,€2,3,99\n", "one currency"),
        (HEAD + '1,a,2.5,3,99\n2,a,"2,5",3,99\n', "decimal comma"),
        (HEAD + "1,a,2,3,99\n2,a,2,5,3,99\n", "row 3 has 6 cells"),
        (HEAD + "1,a,2,3,99\n,b,2,3,99\n", "row 3 has a price and units but no period"),
        (HEAD + "soon,a,2,3,99\n", "not a period"),
        (HEAD + "1,a,2,3,99\n1,b,2,3,98\n", "both 98 and 99 customers"),
        (b"PK\x03\x04 cut short", "as a workbook"),
    ],
)
def test_faults_are_refused_with_their_place_and_remedy(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_files_past_the_limits_are_refused(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 128 MB"):
        read_sales(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="limit of 3,000,000 rows"):
        read(HEAD + "1\n" * (cells.MAX_ROWS + 1000))
