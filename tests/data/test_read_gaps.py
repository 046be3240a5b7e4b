import pandas as pd
import pytest

from pcjax import DataError, read_gaps

EXPECTED = [["a", 2, 1], ["a", 3, 1], ["a", 4, 0], ["b", 6, 0]]
IDS = list("aaab")


@pytest.mark.parametrize(
    "columns, options",
    [
        ({"id": IDS, "gap": [2, 3, 4, 6], "event": [1, 1, 0, 0]}, {}),
        (
            {"id": list("baaa"), "t": [6, 9, 2, 5], "event": ["no", "no", "yes", "yes"]},
            {"time": "t"},
        ),
        (
            {
                "id": list("aaaab"),
                "s": [0, 1, 2, 5, 0],
                "t": [1, 2, 5, 9, 6],
                "event": [0, 1, 1, 0, 0],
            },
            {"time": "t", "start": "s"},
        ),
        (
            {"id": list("aab"), "gap": [2, 3, None], "end": [9, 9, 6]},
            {"event": None, "followup": "end"},
        ),
    ],
)
def test_layouts_agree(columns, options):
    data = read_gaps(pd.DataFrame(columns), **options)
    assert data.to_frame().values.tolist() == EXPECTED
    assert data.followup.tolist() == [9, 6]
    assert data.until(4).to_frame().values.tolist() == [["a", 2, 1], ["a", 2, 0], ["b", 4, 0]]


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"gap": [2, -3, 4, 6]}, {}, "'gap'.*row 1.*negative"),
        ({"gap": [2, None, 4, 6]}, {}, "'gap'.*row 1"),
        ({"gap": [2, 0, 4, 6]}, {}, "row 1.*gap of 0"),
        ({"event": [1, 2, 0, 0]}, {}, "'event'.*row 1"),
        ({"event": [1, 0, 0, 0]}, {}, "row 1.*last gap"),
        ({"end": 8}, {"followup": "end"}, "row 2.*after the end"),
        ({"end": 10}, {"followup": "end"}, "row 2.*ends before"),
    ],
)
def test_bad_input_says_where(changes, options, message):
    frame = pd.DataFrame({"id": IDS, "gap": [2, 3, 4, 6], "event": [1, 1, 0, 0]} | changes)
    with pytest.raises(DataError, match=message):
        read_gaps(frame, **options)


def test_shuffled_gaps_have_no_calendar():
    data = read_gaps(pd.DataFrame({"id": IDS, "gap": [4, 2, 3, 6], "event": [0, 1, 1, 0]}))
    assert data.to_frame().values.tolist() == EXPECTED
    with pytest.raises(DataError, match="time order"):
        data.until(4)
