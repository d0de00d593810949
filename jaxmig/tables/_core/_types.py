"""What the labelled verbs take."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

Label: TypeAlias = Hashable
"""The name of a region, a year, a sex or any other position on a dimension."""

Labelled: TypeAlias = xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | Mapping[Any, Any]
"""Values with labels: an array, a Dataset of one variable, a tidy or wide frame, or a dict."""

Values: TypeAlias = Labelled | float
"""Labelled values, or one number for all the labels."""

Groups: TypeAlias = Mapping[Any, Any] | pd.Series | xr.DataArray
"""Each member's group, or each group's list of members."""

Merges: TypeAlias = Mapping[Any, Any]
"""Places to add into others, such as `{"TWN": "CHN"}`."""

Covariates: TypeAlias = Labelled | Sequence[Labelled]
"""Variables by name: a Dataset, a tidy frame, a dict, a named array, or a list of these."""

Terms: TypeAlias = str | Sequence[str]
"""A model's terms, such as `"log(distance) + contig"`."""
