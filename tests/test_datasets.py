import hashlib

import numpy as np
import pooch
import pytest
from matplotlib import cbook

from dwjax import datasets


@pytest.mark.usefixtures("data_dir")
class TestPublishedData:
    def test_sst(self):
        field = datasets.sst()
        assert (field.grid.num_observed, field.grid.spacing) == (75 * 75, (1, 1))
        assert field.values[0, :2] == pytest.approx([24.6, 24.45])

    def test_par(self):
        field, land = datasets.par(), datasets.par_land()
        assert (field.grid.shape, field.grid.spacing) == ((100, 120), (1, 1))
        assert ((~field.grid.mask).sum(), (land & ~field.grid.mask).sum()) == (2412, 944)

    def test_landsat(self):
        bands = datasets.landsat()
        assert (bands.values.shape, bands["red"].crs.to_epsg()) == ((4, 352, 349), 31985)
        assert bands["near_infrared"].values.mean() == pytest.approx(59.235413)

    def test_rongelap(self):
        counts, seconds, coast = datasets.rongelap()
        assert (counts.shape, seconds.shape, coast.shape) == ((157,), (157,), (700, 2))
        assert (*counts.coordinates[0], counts.values[0], seconds[0]) == (-6050, -3270, 75, 300)

    def test_france(self):
        assert 1 - datasets.france().mask.mean() == pytest.approx(0.620, abs=5e-4)
        assert datasets.france((40, 60)).mask.shape == (40, 60)

    @pytest.mark.parametrize(("kind", "held_out"), [("satellite", 42740), ("simulated", 44431)])
    def test_heaton(self, kind, held_out):
        data = datasets.heaton(kind)
        grid = data.train.grid
        assert (grid.shape, grid.num_observed, data.test.sum()) == ((300, 500), 105569, held_out)
        assert grid.spacing == pytest.approx((0.009274, 0.009274), rel=1e-4)
        np.testing.assert_array_equal(data.train.values[grid.mask], data.truth[grid.mask])


def test_topography_is_the_land_in_square_cells():
    field, heights = datasets.topography(), cbook.get_sample_data("topobathy.npz")["topo"]
    np.testing.assert_array_equal(field.values, np.where(heights > 0, heights, np.nan))
    # Two minutes of longitude at 49°N.
    assert field.grid.spacing == pytest.approx((2.43, 2.43), abs=0.005)
    assert field.labels.distance_units == "km"


def test_a_local_copy_must_be_present_and_intact(tmp_path, monkeypatch):
    monkeypatch.setenv("DWJAX_DATA_DIR", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="not in DWJAX_DATA_DIR"):
        datasets.sst()
    (tmp_path / "sst_raw.txt").write_text("1 2")
    with pytest.raises(OSError, match="SHA-256"):
        datasets.sst()


def test_a_download_is_checked_and_cached(tmp_path, monkeypatch):
    content, requested = ("7 " * 75 + "\n").encode() * 75, []

    def download(url, output, _):
        requested.append(url)
        with open(output, "wb") as file:
            file.write(content)

    monkeypatch.delenv("DWJAX_DATA_DIR", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path)
    monkeypatch.setattr(pooch.core, "choose_downloader", lambda *_, **__: download)
    with pytest.raises(OSError, match=r"(?s)SHA256.*DWJAX_DATA_DIR"):
        datasets.sst()
    assert requested.pop().endswith("/docs/sea%20surface%20temperature/sst_raw.txt")

    source = ("owner/repository", hashlib.sha256(content).hexdigest())
    monkeypatch.setitem(datasets._SOURCES, "sst_raw.txt", source)
    assert datasets.sst().values.mean() == datasets.sst().values.mean() == 7
    assert len(requested) == 1
