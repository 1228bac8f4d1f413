"""Pictures of estimates and of checks, as Altair charts. They need the extra `plot`.

A chart holds a few thousand marks at most, however many rows it is given.
"""

from polars_sae.plot._estimates import against_direct, cv, estimates, shrinkage
from polars_sae.plot._map import choropleth
from polars_sae.plot._residuals import qq, residuals

__all__ = ["against_direct", "choropleth", "cv", "estimates", "qq", "residuals", "shrinkage"]
