"""Pictures of estimates and of checks, as Altair charts. They need the extra `plot`.

A chart holds a few thousand marks at most, however many rows it is given.
"""

from polars_sae.plot._estimates import against_direct, cv, estimates, shrinkage
from polars_sae.plot._map import choropleth
from polars_sae.plot._residuals import cpo, qq, residuals
from polars_sae.plot._trace import trace

__all__ = [
    "against_direct",
    "choropleth",
    "cpo",
    "cv",
    "estimates",
    "qq",
    "residuals",
    "shrinkage",
    "trace",
]
