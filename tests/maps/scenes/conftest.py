import pytest

from dwjax.maps.scenes import coarse
from tests.maps.scenes.stand_in import nearest_value


@pytest.fixture
def fills(monkeypatch, tmp_path):
    """Puts the stand-in in place of `fill`, in an empty folder, and lists its fields."""
    fields = []

    def recorded(field, **options):
        fields.append(field)
        return nearest_value(field, **options)

    monkeypatch.setattr(coarse, "fill", recorded)
    monkeypatch.chdir(tmp_path)
    return fields
