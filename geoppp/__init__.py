"""Point-process regression for crime and health maps.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import Any

from geoppp._util.errors import FitError, InputError
from geoppp._util.version import __version__

_HOMES = {
    "Density": "space.covariates",
    "Near": "space.covariates",
    "Distance": "space.covariates",
    "IntensityRegressor": "regression.estimators",
    "MultitypeClassifier": "regression.estimators",
    "PairCorrelation": "stats.pair_correlation",
    "Polygons": "space.covariates",
    "Raster": "space.covariates",
    "SpatialBlockCV": "regression.estimators",
    "before_after": "analyses.before_after",
    "bootstrap_marks": "analyses.marks",
    "compare_periods": "analyses.compare",
    "fit_groups": "regression.groups",
    "fit_intensity": "regression.rates.fit",
    "fit_multitype": "regression.multitype.fit",
    "hotspots": "analyses.patrols",
    "join_table": "io.joins",
    "k_function": "analyses.k_function",
    "kernel_density": "analyses.density",
    "near_repeat": "analyses.near_repeat",
    "rates": "analyses.rates",
    "read_events": "io.events",
    "relative_risk": "analyses.risk",
    "sample_city": "_util.sample",
    "scan": "analyses.scan",
    "subsample": "regression.sums",
}
_MODULES = ("se", "simulate")

__all__ = ["FitError", "InputError", "__version__"]
__all__ += [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"geoppp.{name}")
    if name in _HOMES:
        return getattr(import_module(f"geoppp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'geoppp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
