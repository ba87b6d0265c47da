import pytest

from dwjax.maps.scenes import options
from tests.maps.scenes.stand_in import nearest_value, no_recipe


@pytest.fixture
def fills(monkeypatch, tmp_path):
    """Puts the stand-in in place of `fill`, in an empty folder, and lists its fields."""
    fields = []

    def recorded(field, **keywords):
        fields.append(field)
        return nearest_value(field, **keywords)

    monkeypatch.setattr(options, "fill_by_recipe", recorded)
    monkeypatch.setattr(options, "choose_recipe", no_recipe)
    monkeypatch.chdir(tmp_path)
    return fields
