from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, countdown

import blockmvn as bm
from blockmvn.formats import pictures


@pytest.fixture
def drawn(monkeypatch):
    figures, render = [], pictures.render
    monkeypatch.setattr(pictures, "render", lambda f, kind: figures.append(f) or render(f, kind))
    return figures


def test_ellipses_hold_their_share_of_the_samples(drawn):
    from matplotlib.path import Path as Outline

    names = ["$a_$", "b", "c"]
    sigma = pd.DataFrame(countdown(3), names, names)
    bm.plot(
        bm.simulate(sigma, 4000, "x.zarr", seed=1),
        "x.svg",
        kind="whitening",
        variables=["c", 0],
        sigma=sigma,
    )
    assert Path("x.svg").read_text("utf-8").startswith("<?xml")
    for axes in drawn[0].axes:
        dots = axes.collections[0].get_offsets()
        shares = [Outline(line.get_xydata()).contains_points(dots).mean() for line in axes.lines]
        close(shares, [0.5, 0.9, 0.99], 0.02)


def test_a_heat_map_shows_the_means_of_blocks(drawn):
    sigma = countdown(1300)
    bm.plot(sigma, "sigma.png", tile=500)
    close(
        drawn[0].axes[0].images[0].get_array()[:433, :433],
        sigma[:-1, :-1].reshape(433, 3, 433, 3).mean((1, 3)),
    )


def test_a_map_colours_each_point_and_replaces_nothing_unasked(drawn):
    points, x = np.random.default_rng(0).random((2, 30, 2))
    bm.plot(x.T, "map.png", points=points, row=1)
    close(drawn[0].axes[0].collections[0].get_array(), x[:, 1])
    with pytest.raises(ValueError, match="already exists"):
        bm.plot(x.T, "map.png", points=points)
