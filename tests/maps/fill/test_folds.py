import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from dwjax.data.sites import Sites
from dwjax.maps.fill.folds import make_folds
from dwjax.spatial.layouts import Lattice, Scattered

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


def folds_of(masks, variable=0):
    """For each fold: what it keeps, the flat indices that it scores, and their weights."""
    lattice, observed = Lattice(ROWS.shape, (1.0, 1.0)), np.flatnonzero(masks)
    generator = np.random.default_rng(0)
    for fold in make_folds(lattice, observed, np.flatnonzero(~masks), variable, generator):
        kept = np.zeros_like(masks)
        kept.flat[observed[fold.kept]] = True
        yield kept, observed[fold.scored], fold.weights


@pytest.mark.parametrize("name", [*MASKS, "whole"])
def test_scored_cells_are_hidden_and_most_cells_are_kept(name):
    mask = MASKS.get(name, ROWS >= 0)
    for kept, scored, _ in folds_of(mask):
        assert (mask & ~kept).flat[scored].all()
        assert 0.5 <= kept.sum() / mask.sum() <= 0.96


@pytest.mark.parametrize("name", list(MASKS)[:4])
def test_scored_cells_lie_as_deep_as_the_real_gaps(name):
    mask = MASKS[name]
    found = [np.average(depths(kept).flat[scored], weights=w) for kept, scored, w in folds_of(mask)]
    assert np.mean(found) == pytest.approx(depths(mask)[~mask].mean(), rel=0.15)


def test_scored_points_lie_as_deep_as_the_targets():
    positions = np.argwhere(ROWS >= 0) + np.random.default_rng(0).uniform(0, 0.5, (ROWS.size, 2))
    observed, targets = np.flatnonzero(MASKS["cloud"]), np.flatnonzero(~MASKS["cloud"])
    layout = Scattered(Sites(positions, geographic=False))

    def distances(known, wanted):
        return KDTree(positions[known]).query(positions[wanted])[0]

    found = [
        np.average(distances(observed[fold.kept], observed[fold.scored]), weights=fold.weights)
        for fold in make_folds(layout, observed, targets, 0, np.random.default_rng(0))
    ]
    assert np.mean(found) == pytest.approx(distances(observed, targets).mean(), rel=0.25)


def test_a_fold_hides_the_other_variables_just_where_a_real_gap_would():
    masks = np.array([MASKS["cloud"], MASKS["cloud"], ROWS >= 0])
    for kept, scored, _ in folds_of(masks, 1):
        np.testing.assert_array_equal(kept, [kept[1], kept[1], masks[2]])
        assert np.all(scored // ROWS.size == 1)
        assert not kept.flat[scored].any()


def test_a_large_map_has_one_fold_unless_its_gaps_lie_in_one_place():
    rows, columns = np.indices((560, 560))

    def scored(mask):
        places = np.flatnonzero(mask), np.flatnonzero(~mask)
        folds = make_folds(Lattice(mask.shape, (1.0, 1.0)), *places, 0, np.random.default_rng(0))
        return [len(fold.scored) for fold in folds]

    everywhere = scored(np.hypot(rows % 50 - 20, columns % 50 - 15) > 8)
    in_one_place = scored(np.hypot(rows - 100, columns - 150) > 80)
    assert (len(everywhere), len(in_one_place)) == (1, 2)
    assert sum(everywhere) == pytest.approx(sum(in_one_place), abs=32)  # the last runs are short
