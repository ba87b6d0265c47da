import jax
import numpy as np
import pytest

from dwjax._runtime import batching, memory
from dwjax._runtime.progress import showing_progress


def noisy(index, key, scale):
    return {
        "index": index,
        "noise": scale * jax.random.normal(jax.random.fold_in(key, index), (3,)),
    }


@pytest.mark.parametrize("batch", [1, 4, 32])
@pytest.mark.parametrize("count", [1, 37])
def test_results_do_not_depend_on_the_batch_size(monkeypatch, batch, count):
    monkeypatch.setattr(memory, "batch_memory", lambda: 8 * batch)
    key = jax.random.key(0)
    found = batching.map_items(noisy, np.arange(count), key, 2.0, item_bytes=8, steps=2)
    np.testing.assert_array_equal(found["index"], np.arange(count))
    np.testing.assert_allclose(found["noise"], [noisy(i, key, 2.0)["noise"] for i in range(count)])


def test_the_compiled_call_does_not_grow_with_the_number_of_items(monkeypatch):
    shapes, run = set(), batching.run_batches.run

    def watched(arguments, work):
        shapes.add(arguments[2].shape)
        return run(arguments, work)

    monkeypatch.setattr(batching.run_batches, "run", watched)
    for count in (5, 5000):
        batching.map_items(
            noisy, np.arange(count), jax.random.key(0), 1.0, item_bytes=memory.batch_memory() / 4
        )
    assert shapes == {(16, 1, 4)}


@pytest.mark.parametrize("wanted", [True, False])
def test_progress_goes_to_standard_error_when_wanted(monkeypatch, capsys, wanted):
    monkeypatch.setattr("dwjax._runtime.progress._SECONDS_BEFORE_SHOWING", 0)
    with showing_progress(wanted):
        batching.map_items(noisy, np.arange(9), jax.random.key(0), 1.0, item_bytes=8, label="noise")
    output = capsys.readouterr()
    assert (output.out, "noise" in output.err) == ("", wanted)
