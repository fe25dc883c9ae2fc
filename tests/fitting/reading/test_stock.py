import pytest

from subst_env import InputError
from subst_env.fitting.reading.stock import read_stock

PRODUCTS = ("Café", "12", "tea")


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", products=PRODUCTS, **options):
        (tmp_path / "stock.csv").write_text(text, encoding)
        return read_stock(tmp_path / "stock.csv", products, **options)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "product,stock\nCafé,1500.5\n12,-3\ntea,0\n",
        "tea,0\nCafé,1500.5\n12,-3",
        "Ware;Menge im Lager\n12;-3\n TEA ;0\nCafe\u0301;1.500,5\n",
        'Stock count\n\n On Hand , ITEM\n0,tea\n\n"1,500.5",café\n(3),12\n1497.5,Total\n',
        "sku\tname\tprice\tinventory\nx\ttea\t2\t0\ny\t12\t3\t-3\nz\tCafé\t4\t1 500,5\n",
    ],
)
def test_stock_is_matched_by_name_however_it_is_saved(read, text, encoding):
    stock = read(text, encoding)
    assert stock.inventory.tolist() == [1500.5, -3, 0]
    assert stock.notes == ()


@pytest.mark.parametrize("head", ["", "product,stock\n", "what,how many\n"])
def test_other_products_are_left_out_and_named(read, head):
    stock = read(head + "tea,1\nmilk,9\n12,2\nCafé,3\nrice,4\n")
    assert stock.inventory.tolist() == [3, 2, 1]
    assert "'milk', 'rice'" in stock.notes[0]


def test_letter_case_counts_where_it_tells_products_apart(read):
    assert read("a,1\nA,2\n", products=("A", "a")).inventory.tolist() == [2, 1]


def test_ambiguous_stock_needs_the_decimal_mark(read):
    text = "Café;1.500\n12;2\ntea;3\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal="comma").inventory[0] == 1500


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Café,1\n12,2\ntee,3\n", "no row for 'tea'. Is it 'tee'"),
        ("Café,1\n12,2\ntea,3\nTea,4\n", "'tea' in rows 3 and 4"),
        ("Café,1\n12,2\ntea,\n", "row 3 has no stock for 'tea'"),
        ("Café,1\n12,2\ntea,lots\n", "'lots' is not a number"),
        ("Café,$1\n12,$2\ntea,$3\n", "as money"),
        ("Café,1,500\n12,2\ntea,3\n", "several columns"),
        ("Café\n12\ntea\n", "one column"),
    ],
)
def test_faults_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
