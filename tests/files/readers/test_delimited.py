import contextlib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcda.errors import InputError
from hpcda.files.readers import delimited, read_toa5, table
from hpcda.numerics.grid import Grid
from hpcda.observations.records import Clock, Fate

POINT = Grid((1,), (True,))
START = datetime(2024, 1, 1)
HOURS = Clock(START, 1.0, 3600.0)
NAMES = ["time", "index", "value", "error_std"]
CLEAN = "time,index,value,error_std\n0.5,1,1234.5,0.5\n1,7,-0.25,2\n"

rows = st.lists(
    st.tuples(
        st.integers(0, 40).map(lambda step: step / 2),
        st.integers(0, 7),
        st.floats(-99, 1e6),
        st.floats(1e-3, 50),
    ),
    min_size=1,
    max_size=8,
    unique_by=lambda row: row[:2],
)


@st.composite
def saved(draw, table):
    """A table's bytes, with a random choice of every habit at once."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    separator = pick(",", ";", "\t", "|", "  ")
    mark = "." if separator == "," else pick(".", ",")
    spell = pick(repr, "{:.17e}".format, lambda number: f"{number:.17E}".replace("E", "D"))
    case, quote = pick(str.lower, str.upper, str.title), pick("", '"')
    gap = "" if separator in "\t  " else pick("", " ")
    order = draw(st.permutations(range(5)))

    def line(cells):
        return (separator + gap).join(quote + cells[at] + quote for at in order)

    lines = [
        line([*(spell(cell).replace(".", mark) for cell in row), "Zürich"])
        for row in draw(st.permutations(table))
    ]
    lines.insert(draw(st.integers(0, len(lines))), pick("", "   ", "# a note, with commas"))
    title = pick([], ["Time and value at Orléans", ""], ["# made by x", "Exported;2024-01-01"])
    header = pick("", "# ", "#") + line([*map(case, NAMES), "station"])
    text = pick("\n", "\r\n", "\r").join([*title, header, *lines]) + pick("", "\n")
    return text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"))


@settings(max_examples=120)
@given(rows, st.data())
def test_a_table_reads_the_same_however_it_is_saved(read, table, data):
    try:
        records = read(data.draw(saved(table)))
    except InputError as error:  # a lone "1,125" has two meanings
        assert "ambiguous" in str(error)
        assert any(len(repr(cell).partition(".")[2]) == 3 for row in table for cell in row)
        return
    found = zip(
        records.step / 2, records.place[:, 0], records.value, records.error_std, strict=True
    )
    assert list(found) == sorted(table)
    assert not records.fate.any()


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text(',;"\n\t #-.eD_0x\0é9', max_size=4))
def test_a_damaged_table_gives_records_or_one_message(read, at, cut, noise):
    with contextlib.suppress(InputError):
        records = read(CLEAN[:at] + noise + CLEAN[at + cut :])
        used = records[records.fate == Fate.USED]
        assert np.isfinite(used.value).all() and (used.error_std > 0).all()
        assert ((used.place >= 0) & (used.place < 8)).all()


@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(read, content):
    with pytest.raises(InputError):
        read(content)


@pytest.mark.parametrize(
    "text",
    [
        'time,index,value,error_std\n0.5,1,"1,234.5",0.5\n1,7,−0.25,2\n',
        "sep=;\ntime;index;value;error_std;\n0,5;1;1.234,5;0,5;\n1;7;-0,25;2;\n;;;;\n",
        "time;index;value;error_std\n0,5;1;1\u00a0234,5;0,5\n1;7;-0,25;2\n",
        "Time (s),Index,Value [m],Error Std\ns,1,m,m\n0.5,1,1234.5,0.5\n1,7,-0.25,2\n",
        '"time" ,"index","value" ,error_std\n"0.5"  ,1,"1234.5" ,0.5\n1,7,-0.25,2\n',
        "time,index,value,error_variance\n0.5,1,0.12345+004,0.25\n1,7,-.25,4.\n",
        "| time | index | value | error_std |\n|---|---|---|---|\n"
        "| 0.5 | 1 | 1234.5 | 0.5 |\n| 1 | 7 | -0.25 | 2 |\n",
        'time,index,value,error_std,note\n0.5,1,1234.5,0.5,"two\nlines"\n1,7,-0.25,2,\n',
        "Title\ntime,index,value,error_std\n0.5,1,1234.5,0.5\n"
        "Title\ntime,index,value,error_std\n1,7,-0.25,2\n",
        "time,index,value,error_std\n0.5,1,1234.5,0.5 # checked\n1,7,-0.25,2\n",
    ],
)
def test_other_spellings_of_one_table(read, bits, text):
    assert bits(read(text)) == bits(read(CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("year,volume\n1871,1120\n", "line 1: nothing is named 'time'.*'year', 'volume'"),
        ("time,value\n0,1\n1,about 2\n", "line 3, column 'value': 'about 2' is not a number"),
        ("time,value\n0,1_000\n", "not a number"),
        ("time,value\n0,10²\n", "not a number"),
        ("time,value\n0,12-100\n", "not a number"),
        ("time,value\n0,1\n\n1\n", "line 4: the row has 1 cells"),
        ("time,value\n0,1,5\n", "line 2: the row has 3 cells"),
        ("time,value,\n0,1,5\n1,2,\n", "line 2: the row has 3 cells"),
        ('time,value\n0,"1\n1,2\n', "line 2: a quote"),
        ('time,value\n0,"1\n2"\n1,2\n', "line 2.*not a number"),
        ("time;value\n0;1,250\n", "line 2.*'1,250' is ambiguous"),
        ("time;value\n0;1.120\n1;963\n", "'1.120' is ambiguous"),
        ("time;value\n0;1.5\n1;2,5\n", "line 3.*decimal mark"),
        ("time,Value,VALUE\n0,1,2\n", "could be the value"),
        ("0,1\ntime,value\n1,2\n", "line 1: a row stands above the header"),
        ("# time,value\n0,1\n# value,time\n1,2\n", "line 3: the columns change order"),
        ("station,time,value\n#12,0,1\n", "line 2: ambiguous: a comment"),
        ("time,value\nabc,1\n1,2\n", "line 2: 'abc'"),
        ("time,value,error_sdt\n0,1,2\n", "is 'error_sdt' the error's"),
        ("time,x,y,value\n0,0,3,2\n", "line 2: the model has no y axis"),
        ("time,value\n0,1\nTotal,1\n", "line 3.*'Total'"),
        ("time,value,error_std\n0,1,1\n1,1,0\n", "line 3: error_std is 0"),
        ("time,value\n1e30,1\n", "line 2.*over the limit"),
        ("time,value\n2024-01-01,1\n", "start_time = 2024-01-01T00:00:00; and seconds_per_step"),
        (b"PK\3\4....", "save the table as CSV"),
    ],
)
def test_refusals_name_the_row_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, grid=POINT, error_std=1.0)


def test_options_settle_what_a_file_leaves_open(read):
    text = "time;value\n02/01/2024;1,250\n"
    options = {"grid": POINT, "clock": HOURS, "error_std": 1.0}
    first = read(text, decimal=",", date_format="%d/%m/%Y", **options)
    second = read(text, decimal=".", date_format="%m/%d/%Y", **options)
    assert (first.value[0], first.step[0]) == (1.25, 24)
    assert (second.value[0], second.step[0]) == (1250, 31 * 24)


@given(
    st.lists(st.integers(0, 9000), max_size=5),
    st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%d.%m.%Y %H:%M:%S",
            "%d %b %Y %H:%M UTC",
            "%a, %d-%b-%Y %H:%M",
            "%B %d, %Y %I %p",
            "%Y%m%dT%H%M",
            "%Y-%m-%d_%H:%M:%S",
            "%Y-%m-%d %HZ",
        ]
    ),
)
def test_date_spellings(read, hours, form):
    hours = [*hours, 500]  # the 21st: no month has that number
    cells = [(START + timedelta(hours=hour)).strftime(form) for hour in hours]
    text = "time;value\n" + "".join(f"{cell};1\n" for cell in cells)
    assert list(read(text, grid=POINT, clock=HOURS, error_std=1.0).step) == sorted(hours)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,value\n2024-01-02T05:30+05:30,1", {}),
        ("time,value\n1 Jan 2024 19:00 -0500,1", {}),
        ("time,value\n2024-01-01 24:00:00,1", {}),
        ("date,time,value\n2024-01-01,23:45,1", {}),
        ("date,value\n2024-01-02,1", {}),
        ("time,value\n86400,1", {}),
        ("time (h),value\n24,1", {}),
        ("time,value\nhours since 2023-12-31,m\n48,1", {}),
        ("time,value\n45293,1", {"time_units": "days since 1899-12-30"}),
        ("time,value\n2024010200,1", {"date_format": "%Y%m%d%H"}),
    ],
)
def test_ways_to_say_the_second_midnight(read, text, options):
    clock = Clock(START.replace(tzinfo=UTC), 1.0, 3600.0)
    assert list(read(text, grid=POINT, clock=clock, error_std=1.0, **options).step) == [24]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,value\n01/02/2024,1", "line 2: '01/02/2024' is ambiguous"),
        ("time,value\n13/02/2024,1\n02/13/2024,1", "line 3.*unlike an earlier row"),
        ("time,value\n13/02/24,1", "date_format"),
        ("time,value\n2024-02-30,1", "line 2"),
        ("time,value\n2024-01-01 06:00 CST,1", "line 2.*time_zone"),
        ("time,value\n2024-01-01T06.5,1", "line 2"),
        ("time,value\n2024-01-01+02:00,1", "line 2"),
        ("time,value\n45293.25,1", "days since 1899-12-30"),
        ("time,value\n20240102,1", "%Y%m%d"),
        ("time,value\n1704153600,1", "since 1970"),
        ("date,time,value\n2024-01-02,600,1", "line 2.*time of day"),
    ],
)
def test_doubtful_dates_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, grid=POINT, clock=HOURS, error_std=1.0)


def test_pandas_gives_the_bits_that_float_does(read, monkeypatch):
    monkeypatch.setattr(delimited, "_untidy_columns", None)
    random = np.random.default_rng(0)
    values = random.normal(size=3000) * 10.0 ** random.integers(-300, 15, 3000)
    cells = [
        form.format(value) for value in values.tolist() for form in ("{!r}", "{:.25e}", "{:.9g}")
    ]
    cells += ["9007199254740993", "2.2250738585072011e-308", "0." + "0" * 30 + "123456789012345678"]
    for separator, mark in (",.", ";,", " ."):
        rows = (f"{n}{separator}{cell.replace('.', mark)}" for n, cell in enumerate(cells))
        text = "\n".join([f"time{separator}value", *rows])
        found = read(text, grid=POINT, error_std=1.0, missing_values=())
        assert found.value.tolist() == list(map(float, cells))


@pytest.mark.parametrize("separator", ",; ")
def test_pandas_and_the_careful_reader_agree_on_damaged_tables(read, bits, monkeypatch, separator):
    def outcome(text):
        try:
            return bits(read(text, error_std=1.0))
        except InputError as error:
            return str(error).partition(" obs")[2]

    random = np.random.default_rng(1)
    whole = 'time,index,kind,value,note\n0.5,1,"a b",1.5,x\n1,7,b,-2,y\n2,3,c,1e3,z\n'
    whole, texts = whole.replace(",", separator), []
    noises = [*',;"\n\t #-.eD_%', "", "True", "NA", "\n\n", '""', "# x", separator * 4 + "\n"]
    for _ in range(120):
        at, noise = random.integers(27, len(whole)), noises[random.integers(len(noises))]
        texts.append(whole[:at] + noise + whole[at + random.integers(4) :])
    monkeypatch.setattr(delimited, "_BATCH", 1)  # so that pandas meets the damage first
    quick = list(map(outcome, texts))
    monkeypatch.setattr(delimited, "read_tidy", lambda *_: None)
    for text, found in zip(texts, quick, strict=True):
        assert found == outcome(text), text
    assert 20 < sum(isinstance(found, dict) for found in quick) < 100


@pytest.mark.parametrize(
    ("odd", "step"),
    [("2024-01-01T05:00+02:00", 3), ("2024-01-01 03:00+01:00", 2), ("2024-01-01T04:00", 4),
     ("2024-01-01T24:00+01:00", 23), ("2024-01-01T06:00:00.5+01:00", 5), ("NA", 0)],
)  # fmt: skip
def test_one_date_may_be_written_unlike_the_others(read, odd, step):
    text = f"time,value\n2024-01-01T01:00+01:00,1\n{odd},2\n"
    assert read(text, grid=POINT, clock=HOURS, error_std=1.0).step.tolist() == [0, step]


def test_a_header_alone_gives_no_records(read):
    assert read("time,value\n").place.shape == (0, 1)
    assert len(read()) == 0


def test_the_row_limit_counts_all_files(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    assert len(read(CLEAN)) == 2
    with pytest.raises(InputError, match="over the limit of 3"):
        read(CLEAN, CLEAN)


def test_nile(read, data):
    columns = {"time": "year", "value": "volume"}
    nile = read(data / "nile.csv", grid=POINT, clock=Clock(1871, 1), columns=columns, error_std=1)
    assert list(nile.step) == list(range(100))
    assert nile.value.mean() == pytest.approx(919.35)


def test_toa5(read, data):
    path = data / "TOA5_6843.ts_Above_2012_06_07_1245.dat"
    expected = np.loadtxt(path, delimiter=",", skiprows=4, usecols=(2, 7))
    times, columns = read_toa5(path)
    assert (np.diff(times) == np.timedelta64(50, "ms")).all()
    np.testing.assert_array_equal(columns["Ts"], expected[:, 1])
    clock = Clock(datetime(2012, 6, 7, 12, 45), 0.05, 0.05)
    records = read(path, grid=Grid((1,), (True,), ("Ux", "Ts")), clock=clock, error_std=0.3)
    np.testing.assert_array_equal(records.value.reshape(-1, 2), expected)
    np.testing.assert_array_equal(records.step[::2], np.arange(1, 18001))


def test_toa5_with_gaps_and_text(tmp_path):
    path = tmp_path / "logger.dat"
    header = '"TOA5","1"\n"TIMESTAMP","Ux","status"\n"TS","m/s",""\n"","Smp","Smp"\n'
    path.write_text(
        f'{header}"2012-06-07 12:00:00","NAN","ok"\n{header}"2012-06-07 12:00:01",2,"ok"'
    )
    times, columns = read_toa5(path)
    assert len(times) == 2 and list(columns) == ["Ux"]
    np.testing.assert_array_equal(columns["Ux"], [np.nan, 2])
