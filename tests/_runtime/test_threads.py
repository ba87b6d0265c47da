"""Work that must be able to run in several threads at once."""

import threading

from dwjax._runtime.threads import cached_in_parallel, in_background


def test_two_instances_compute_a_cached_property_at_once_and_each_only_once():
    both = threading.Barrier(2, timeout=30)

    class Tile:
        @cached_in_parallel
        def arrival(self):
            return both.wait()

    first, second = Tile(), Tile()
    other = in_background(lambda: first.arrival)
    assert {second.arrival, other.result()} == {0, 1}
    assert first.arrival == other.result()
