"""Draw the README's picture: `python -m benchmarks.picture`. It needs the `notebooks` extra."""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np

import dask_coarsen as dc

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "overview.png"
CELL = {"latitude": 40, "longitude": 255}
EPSILON = 0.05  # Ten times the default, at which the band is thinner than the line.
CREDIT = (
    "Annual means, 1860 to 2099, A1B scenario. Data: UK Met Office, from iris-sample-data. "
    "British Crown copyright, Open Government Licence."
)


def main() -> None:
    tas = dc.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc").air_temperature
    tas = tas.chunk(time=20).assign_attrs(long_name="air temperature")
    summary = tas.dcoarsen.summarize("time", epsilon=EPSILON).compute()

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=[5, 4], layout="constrained")
    summary.plot(0.95, ax=left, cmap="RdYlBu_r")
    left.plot(CELL["longitude"], CELL["latitude"], "ko", fillstyle="none")
    left.set_title("95th percentile of each cell")

    series = np.sort(tas.sel(CELL).values)
    summary.sel(CELL).plot(ax=right)
    right.plot(np.linspace(0, 1, series.size), series, "k:", label="exact")
    right.set_title(f"The circled cell, at a coarse epsilon={EPSILON}")
    right.legend()

    figure.supxlabel(CREDIT, fontsize="small", color="0.35")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=130)


if __name__ == "__main__":
    main()
