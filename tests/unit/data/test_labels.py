"""Groups are told apart, and found again, as their user means them."""

import numpy as np
import pandas as pd
import pytest

from msm_jax._data.reading import labels
from tests.support import Z, read


def test_a_gap_inside_a_tuple_is_a_missing_label():
    groups = pd.Series([("a", float("nan") if number < 60 else 1.0) for number in range(200)])
    with pytest.raises(ValueError, match="60 missing"):
        read(Z, groups=groups)


def test_the_repeated_hour_of_autumn_is_two_groups():
    hours = pd.date_range("2025-10-26 00:30", periods=2, freq="h", tz="UTC")
    local = pd.Series(hours.tz_convert("Europe/Paris").repeat(100))
    names = read(Z, groups=local).labels
    assert [labels.position(local[row], names) for row in (0, 199)] == [0, 1]


def test_a_label_stored_in_float32_is_found():
    names = read(Z, groups=np.repeat(np.float32([0.1, 0.2]), 100)).labels
    assert [labels.position(x, names) for x in (0.1, np.float32(0.2), 0.3)] == [0, 1, None]
