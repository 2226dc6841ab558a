"""Latitudes and longitudes as positions whose distances follow those on the ground."""

import numpy as np
import pandas as pd

from pymc_microcluster.samplers.rules._links import name_rows

#: Within this angle of their centre, places are drawn on a plane, whose scale is then off by 7%.
_FLAT = np.radians(30)


def check_degrees(degrees: pd.DataFrame) -> None:
    """Raise unless the two columns are a latitude and a longitude."""
    for (name, column), what, most in zip(
        degrees.items(), ("latitude", "longitude"), (90, 360), strict=True
    ):
        if (wrong := np.flatnonzero(column.abs() > most)).size:
            raise ValueError(
                f"coordinates takes {name!r} for a {what} in degrees, but it is "
                f"{column.iloc[wrong[0]]:g} in {name_rows(degrees.index, wrong[:1])}. Name the "
                "latitude first. For projected coordinates, use standardize=False instead."
            )


def on_sphere(degrees: np.ndarray) -> np.ndarray:
    """Return unit vectors, which are missing if either angle is."""
    latitude, longitude = np.radians(degrees).T
    east, north = np.cos(latitude) * np.sin(longitude), np.sin(latitude) + 0 * longitude
    return np.column_stack([np.cos(latitude) * np.cos(longitude), east, north])


def in_degrees(vectors: np.ndarray) -> np.ndarray:
    """Undo :func:`on_sphere`, for vectors of any length."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


def find_view(degrees: np.ndarray) -> np.ndarray:
    """Return the directions east, north and up at the places' centre; the last only if needed."""
    points = on_sphere(degrees)
    points = points[~np.isnan(points).any(axis=1)]
    if not len(points):
        raise ValueError("No row has both of its coordinates.")
    [[latitude, longitude]] = in_degrees(points.mean(axis=0, keepdims=True))
    view = on_sphere(
        np.array([[0, longitude + 90], [latitude + 90, longitude], [latitude, longitude]])
    )
    return view[:2] if (points @ view[2]).min() > np.cos(_FLAT) else view


def project(degrees: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return positions in degrees of arc: in space, or by the stereographic projection."""
    points = on_sphere(degrees)
    if len(view) == 2:
        points = 2 * points / np.maximum(1 + points @ np.cross(*view), 1e-6)[:, None]
    return np.degrees(points @ view.T)
