"""Point-process regression for crime and health maps.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import Any

from geoppp.basics.errors import FitError, InputError
from geoppp.basics.version import __version__

_HOMES = {
    "Density": "gis.covariates.specs",
    "Distance": "gis.covariates.specs",
    "IntensityRegressor": "models.estimators.regressor",
    "MultitypeClassifier": "models.estimators.classifier",
    "PairCorrelation": "stats.clustering.pair_correlation",
    "Polygons": "gis.covariates.specs",
    "Raster": "gis.covariates.specs",
    "SpatialBlockCV": "models.checks.splitter",
    "before_after": "models.interventions.before_after",
    "bootstrap_marks": "models.marks.bootstrap",
    "fit_groups": "models.groups.fit",
    "fit_intensity": "models.intensity.fit",
    "fit_multitype": "models.multitype.fit",
    "join_table": "gis.reading.joining",
    "k_function": "models.patterns.k_function",
    "kernel_density": "models.kernels.density",
    "near_repeat": "models.repeats.near_repeat",
    "read_events": "gis.reading.events",
    "relative_risk": "models.kernels.risk",
    "sample_city": "basics.sample",
    "scan": "models.scans.scan",
    "subsample": "models.sums.subsample",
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
