"""The demo completes real data and saves its picture."""

import re

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from matplotlib.image import imread

from jaxsvt.__main__ import main


def test_the_demo_beats_copying_a_neighbour_and_saves_a_picture(tmp_path, capsys, monkeypatch):
    # A corner of the map, which is fitted with no compilation.
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:70, :80].astype(float)
    np.savez(tmp_path / "corner.npz", elevation=heights)
    monkeypatch.setattr(
        "matplotlib.cbook.get_sample_data", lambda *_, **__: tmp_path / "corner.npz"
    )
    main(["--output", str(tmp_path / "demo.png")])
    out, err = capsys.readouterr()
    neighbour = np.sqrt(np.mean(np.diff(heights, axis=0) ** 2))
    assert 0 < float(re.search(r"([\d.]+) m RMS", out)[1]) < neighbour
    assert "[#" in err and re.search(r"Time.* [\d.]+ s", out)
    assert imread(tmp_path / "demo.png").std() > 0.1


@pytest.mark.parametrize("options", [["--hidden", "1.5"], ["--output", "no/such/folder/a.png"]])
def test_bad_options_are_refused_before_the_work(options, capsys):
    with pytest.raises(SystemExit):
        main(options)
    out, err = capsys.readouterr()
    assert out == "" and options[0] in err.splitlines()[-1]
