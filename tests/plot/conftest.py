import numpy as np
import pytest
import xarray as xr

from jaxmig import plot


@pytest.fixture
def ax():
    return plot.panels()[0]


@pytest.fixture
def flows():
    """Three places, with stayers on the diagonal and 210 migrants."""
    cells = [[900.0, 10, 20], [30, 800, 40], [50, 60, 700]]
    return xr.DataArray(cells, {"origin": list("ABC"), "destination": list("ABC")})


@pytest.fixture(scope="session")
def world():
    """Skewed flows between 200 places with long names."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(3, 1.5, 200)
    names = [f"The Federal Republic of Place {i}" for i in range(200)]
    cells = np.floor(np.outer(sizes, sizes) * rng.lognormal(-2, 1.5, (200, 200)))
    return xr.DataArray(cells * (1 - np.eye(200)), {"origin": names, "destination": names})


@pytest.fixture
def read():
    """Reads back what some axes show."""

    class Reader:
        def __init__(self, ax):
            self.rows = [text.get_text() for text in ax.get_yticklabels()]
            self.columns = [text.get_text() for text in ax.get_xticklabels()]
            self.texts = [text.get_text() for text in ax.texts if not text.get_gid()]
            roles = {text.get_gid(): text.get_text() for text in ax.texts}
            self.note, self.subject = roles.get("footnote", ""), roles.get("subject", "")
            self.bars = [[bar.get_width() for bar in bars] for bars in ax.containers]
            legend = ax.get_legend()
            self.legend = [text.get_text() for text in legend.get_texts()] if legend else []

    return Reader
