"""The two astronomical data sets of the paper."""

import hashlib
import http.client
import io
import os
import secrets
import urllib.request
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msm_jax._numerics.program_store import cache_folder

__all__ = ["SDSS", "galaxy", "sdss"]

_GALAXY_KM_PER_SECOND = """
9172 9350 9483 9558 9775 10227 10406 16084 16170 18419 18552 18600 18927 19052 19070 19330 19343
19349 19440 19473 19529 19541 19547 19663 19846 19856 19863 19914 19918 19973 19989 20166 20175
20179 20196 20215 20221 20415 20629 20795 20821 20846 20875 20986 21137 21492 21701 21814 21921
21960 22185 22209 22242 22249 22314 22374 22495 22746 22747 22888 22914 23206 23241 23263 23484
23538 23542 23666 23706 23711 24129 24285 24289 24366 24717 24990 25633 26960 26995 32065 32789
34279
"""

_SDSS_URL = (
    "https://raw.githubusercontent.com/DedZago/msMK/9082957b880f3a6a6f64462333916738efbff00e"
    "/tests/application/new_galaxy_data.csv"
)
_SDSS_SHA256 = "217f0fe6106420a07c11dd6c21ed04fbebe2cac1bdc13c34ecd9a6e59388318b"
_LARGEST_DOWNLOAD = 10_000_000
_MAGNITUDE_CUTS = (-19, -20, -21, -22)
_DENSITY_CUTS = (0.2, 0.54, 1.4, 6)


def galaxy() -> np.ndarray:
    """Return the velocities of 82 galaxies in Corona Borealis, in 1000 km/s (Roeder 1990).

    The figures are those of the R package MASS, with its known typo 26690 corrected to 26960.

    >>> galaxy().shape
    (82,)
    """
    return np.array(_GALAXY_KM_PER_SECOND.split(), float) / 1000


class SDSS(NamedTuple):
    """Columns with one entry for each galaxy."""

    color: np.ndarray
    """u - r."""
    luminosity: np.ndarray
    """Absolute magnitude; lower is brighter."""
    density: np.ndarray
    """The local density of galaxies."""
    group: np.ndarray
    """"L1 D1" (faint, sparse) to "L5 D5" (bright, crowded)."""


def sdss(path: str | os.PathLike[str] | None = None) -> SDSS:
    """Return the colours of 24,312 galaxies of the Sloan Digital Sky Survey, in 25 groups.

    The data are from Balogh et al. (2004), as the file `new_galaxy_data.csv` of the GPL-licensed
    repository github.com/DedZago/msMK. It is read from `path`, or downloaded once into the folder
    `$MSM_JAX_CACHE` (by default `~/.cache/msm_jax`). Either way its checksum is checked.

    The paper does not publish its filter or its groups, so ours are inferred: 0 < color < 4, with
    magnitude cut at -19, -20, -21 and -22 and density at 0.2, 0.54, 1.4 and 6.

    Raises:
        ConnectionError: If the download fails.
        ValueError: If the file's checksum differs.
    """
    source = _cached_sdss() if path is None else Path(path).expanduser()
    content = _verified(source.read_bytes(), str(source), "Replace or delete that file.")
    table = np.loadtxt(io.BytesIO(content), delimiter=",", skiprows=1, usecols=(0, 1, 2))
    color, luminosity, log_density = table[(table[:, 0] > 0) & (table[:, 0] < 4)].T
    density = 10**log_density
    bins = zip(
        np.digitize(luminosity, _MAGNITUDE_CUTS), np.digitize(density, _DENSITY_CUTS), strict=True
    )
    return SDSS(color, luminosity, density, np.array([f"L{i + 1} D{j + 1}" for i, j in bins]))


def _verified(content: bytes, origin: str, remedy: str) -> bytes:
    # Git on Windows rewrites line ends, which changes no value.
    versions = content, content.replace(b"\r\n", b"\n")
    if all(hashlib.sha256(version).hexdigest() != _SDSS_SHA256 for version in versions):
        raise ValueError(f"{origin} is not the SDSS source file: its checksum differs. {remedy}")
    return content


def _cached_sdss() -> Path:
    target = cache_folder() / "sdss.csv"
    if target.exists():
        return target
    remedy = "Get the file another way, and pass sdss(path=...)."
    try:
        with urllib.request.urlopen(_SDSS_URL, timeout=30) as response:
            content = _verified(response.read(_LARGEST_DOWNLOAD), _SDSS_URL, remedy)
    except (OSError, http.client.HTTPException) as error:
        raise ConnectionError(f"Could not download {_SDSS_URL} ({error}). {remedy}") from error
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(f".{secrets.token_hex(8)}.partial")
    partial.write_bytes(content)
    return partial.replace(target)
