import numpy as np
import xarray as xr


def daily(days=730, seed=0):
    """Synthetic daily temperature and rain on a small grid whose latitude descends."""
    rng = np.random.default_rng(seed)
    shape, dims = (days, 3, 2), ("time", "lat", "lon")
    season = 10 * np.sin(2 * np.pi * np.arange(days) / 365)[:, None, None]
    return xr.Dataset(
        {
            "tas": (dims, (285 + season + rng.normal(0, 3, shape)).astype("f4"), {"units": "K"}),
            "pr": (dims, np.maximum(rng.normal(0, 5, shape), 0).astype("f4"), {"units": "mm day-1"}),
        },
        coords={
            "time": xr.date_range("2001-01-01", periods=days),
            "lat": ("lat", [60.0, 30.0, 0.0], {"units": "degrees_north"}),
            "lon": ("lon", [10.0, 20.0], {"units": "degrees_east"}),
        },
    )
