"""The demo, `python -m jaxsvt`: hide most of a real elevation map and complete it."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsvt._fit import complete


def main(argv: Sequence[str] | None = None) -> None:
    """Print the error on the hidden heights and save a before-and-after picture."""
    parser = argparse.ArgumentParser(prog="python -m jaxsvt", description=__doc__)
    parser.add_argument("--hidden", type=float, default=0.6, help="the share to hide (default 0.6)")
    parser.add_argument("--output", type=Path, default="jaxsvt-demo.png", help="the picture's path")
    options = parser.parse_args(argv)
    if not 0.01 <= options.hidden <= 0.99:
        parser.error("--hidden must lie between 0.01 and 0.99")
    if not options.output.parent.is_dir():
        parser.error(f"--output: there is no folder {options.output.parent}")
    try:
        from matplotlib.cbook import get_sample_data
    except ImportError:
        parser.exit(1, "The demo needs Matplotlib: pip install matplotlib\n")

    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        truth = sample["elevation"].astype(float)
    hidden = np.random.default_rng(0).random(truth.shape) < options.hidden
    data = np.where(hidden, np.nan, truth)
    print("Elevation of the Jacksboro fault, Tennessee, from Matplotlib's sample data:")
    print(f"{len(data)} x {len(data.T)} heights, {hidden.mean():.0%} hidden at random.", flush=True)

    start = time.perf_counter()
    fit = complete(data, progress=True)
    filled = fit.filled
    seconds = time.perf_counter() - start

    misses = (filled - truth)[hidden]
    error = float(np.sqrt(np.mean(misses**2)))
    baseline = np.sqrt(np.mean((truth[hidden] - np.nanmean(data)) ** 2))
    covered = np.mean(np.abs(misses) <= 1.645 * fit.std(*np.nonzero(hidden)))
    print(fit)
    print(f"Error on the hidden heights: {error:.1f} m RMS (filling in the mean: {baseline:.1f} m)")
    print(f"Inside their 90% interval:   {covered:.0%}")
    print(f"Time, compilation included:  {seconds:.1f} s")
    panels = {
        f"Given: {hidden.mean():.0%} hidden": data,
        f"Completed: error {error:.1f} m": filled,
        "Truth": truth,
    }
    _draw(panels, options.output)
    print(f"Saved {options.output}")


def _draw(panels: dict[str, np.ndarray], path: Path) -> None:
    # A bare figure needs no screen and no backend.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13.5, 3.9), layout="constrained")
    axes = figure.subplots(1, len(panels))
    low, high = panels["Truth"].min(), panels["Truth"].max()
    for ax, (title, heights) in zip(axes, panels.items(), strict=True):
        image = ax.imshow(heights, cmap="gist_earth", vmin=low, vmax=high, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="elevation (m)", shrink=0.9, pad=0.01)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
