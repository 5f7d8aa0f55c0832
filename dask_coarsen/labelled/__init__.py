"""Quantiles and summaries of xarray objects."""
