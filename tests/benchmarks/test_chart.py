"""The chart of the throughput benchmark."""

import json

import pytest

from benchmarks import chart

ROW = {"model": "eegnet", "precision": "float32", "device": "cpu"}


def test_bars_are_as_long_as_the_ratios_and_a_loss_points_left(tmp_path):
    rows = [{**ROW, "jaxeeg": 80, "torch_default": 10, "torch_tuned": 160}]
    assert [bar.get_width() for bar in chart.draw(rows).axes[0].patches] == [3, -1]
    (tmp_path / "t.json").write_text(json.dumps(rows))
    chart.main(tmp_path / "t.json", tmp_path / "t.svg")
    assert ">8.00<" in (tmp_path / "t.svg").read_text()


@pytest.mark.parametrize("text", ["", "[]", json.dumps([ROW]), '{"a": 1}'])
def test_another_file_is_refused_by_name(tmp_path, text):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(SystemExit, match=r"other\.json is not"):
        chart.main(tmp_path / "other.json", tmp_path / "t.svg")
