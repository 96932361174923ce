import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from tests.support import collection_of, read

FRAME = pd.DataFrame(
    {
        "y": [3.0, 1, 4, 15, 9],
        "groups": list("aabbc"),
        "weights": [1, 2, 3, 4, 5],
        "sampling_weights": [1.5, 1, 2, 1, 1.2],
        "resolution": [1, 1, 0.5, 5, 1],
    },
    index=list("vwxyz"),
)
FIELDS = "lower", "upper", "width", "count", "group"


def assert_same(first, second):
    np.testing.assert_equal(*([getattr(data, name) for name in FIELDS] for data in (first, second)))


@given(st.sampled_from(list(FRAME)[1:]), st.permutations(range(5)))
def test_columns_follow_the_labels_of_y(name, order):
    columns = dict(FRAME.items())
    assert_same(read(**columns | {name: FRAME[name].iloc[order]}), read(**columns))


def test_intervals_align_their_ends_and_keep_their_labels():
    ends = msm.Intervals(FRAME.y, FRAME.y[::-1] + 1)
    np.testing.assert_array_equal(ends.upper, ends.lower + 1)
    assert_same(read(ends, groups=FRAME.groups[::-1]), read(ends, groups=list(FRAME.groups)))


def test_each_data_set_of_a_study_is_aligned():
    both = collection_of([FRAME.y, FRAME.y[::-1]], groups=FRAME.groups)
    assert both[0].group.tolist() == both[1].group.tolist()[::-1]


@pytest.mark.parametrize(
    ("y", "others", "cause"),
    [
        (FRAME.y, {"groups": FRAME.groups.reset_index(drop=True)}, "groups lacks the label 'v'"),
        (
            FRAME.y.set_axis(list("aabbc")),
            {"weights": FRAME.weights.set_axis(list("ababc"))},
            "repeat",
        ),
        (list(FRAME.y), {"groups": FRAME.groups, "weights": FRAME.weights[::-1]}, "y has none"),
    ],
)
def test_what_cannot_be_aligned_is_refused(y, others, cause):
    with pytest.raises(ValueError, match=f"{cause}.*to_numpy"):
        read(y, **others)


def test_equal_indexes_may_repeat_labels():
    frame = FRAME.set_axis(list("aabbc"))
    assert_same(read(frame.y, groups=frame.groups), read(FRAME.y, groups=FRAME.groups))
