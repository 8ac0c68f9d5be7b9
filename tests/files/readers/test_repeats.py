import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcda.numerics.grid import Grid
from hpcda.observations.records import Fate
from tests.files.readers.netcdf import GLOBE


@given(
    st.floats(-179, 179).map(lambda lon: round(lon, 5)),
    st.sampled_from([float, np.float32]),
    st.sampled_from([0.01, 0.1, 3, 90]),
    st.sampled_from([-180, 0, 0.37]),
)
def test_a_report_a_turn_further_east_is_a_duplicate(read, lon, precision, spacing, west):
    coordinates = {
        "lat": np.array([0.0, 1]),
        "lon": west + spacing * np.arange(round(360 / spacing)),
    }
    grid = Grid((2, len(coordinates["lon"])), (False, True), (), coordinates)
    files = [f"time,lon,lat,value\n0,{float(precision(east))},0.3,1" for east in (lon, lon + 360)]
    records = read(*files, grid=grid, error_std=1.0)
    assert list(records.fate) == [Fate.USED, Fate.DUPLICATE]
    assert (read(*files[::-1], grid=grid, error_std=1.0).place == records.place).all()


def test_neighbours_are_no_duplicates(read):
    text = "time,lon,lat,value\n0,-10.1,15,1\n0,349.9001,15,1\n0,349.9,15,2\n0,349.9,16,1"
    assert not read(text, grid=GLOBE, error_std=1.0).fate.any()


def test_pairs_near_the_seam_of_a_fine_grid(read):
    grid = Grid((36000,), (True,), (), {"lon": np.arange(36000) / 100})
    pairs = np.float32(np.linspace(-1e-4, 1e-4, 201)[:, None] + [0, 360]).tolist()
    rows = "".join(f"0,{lon},{at}\n" for at, pair in enumerate(pairs) for lon in pair)
    records = read("time,lon,value\n" + rows, grid=grid, error_std=1.0)
    assert sorted(records.value[records.fate == Fate.USED]) == list(range(201))
