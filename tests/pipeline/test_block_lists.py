"""Messages write a list of blocks as `--blocks` takes it."""

import pytest

from gkr_hnd.workers.home.ranges import ranges


@pytest.mark.parametrize(
    ("stages", "written"),
    [
        (["embed", *range(30), "head"], "embed, 0-29, head"),
        ([0, 1, 3, 8, 9, 10, 12], "0, 1, 3, 8-10, 12"),
        ([4, 5, 6, 0, 1, 2], "4-6, 0-2"),
        (["head", "compose"], "head, compose"),
        ([], ""),
    ],
)
def test_neighbours_become_a_range(stages, written):
    assert ranges(map(str, stages)) == written
