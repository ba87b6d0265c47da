import numpy as np
import pytest
from scipy import ndimage

from dwjax.diagnostics.folds import make_folds

ROWS, COLUMNS = np.indices((60, 70))
MASKS = {
    "cloud": np.hypot(ROWS - 15, COLUMNS - 20) > 11,
    "symmetric": np.hypot(ROWS - 29.5, COLUMNS - 34.5) > 11,
    "scattered": np.random.default_rng(0).random(ROWS.shape) > 0.01,
    "stripes": ROWS % 8 > 1,
    "mostly missing": ROWS + COLUMNS < 40,
}


def depths(kept):
    return ndimage.distance_transform_edt(~kept)


@pytest.mark.parametrize("name", [*MASKS, "whole"])
def test_only_observed_cells_are_hidden_and_most_are_kept(name):
    mask = MASKS.get(name, ROWS >= 0)
    for fold in make_folds(mask, ~mask, np.random.default_rng(0)):
        assert not (fold.kept & ~mask).any()
        assert (mask & ~fold.kept).flat[fold.targets].all()
        assert 0.5 <= fold.kept.sum() / mask.sum() <= 0.96


@pytest.mark.parametrize("name", list(MASKS)[:4])
def test_scored_cells_lie_as_deep_as_the_real_gaps(name):
    mask = MASKS[name]
    folds = make_folds(mask, ~mask, np.random.default_rng(0))
    found = [np.average(depths(f.kept).flat[f.targets], weights=f.weights) for f in folds]
    assert np.mean(found) == pytest.approx(depths(mask)[~mask].mean(), rel=0.15)
