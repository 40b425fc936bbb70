"""The names of the standard-error methods, and the models that each suits."""

from dataclasses import dataclass

from geoppp import se
from geoppp._util.errors import InputError, listed, suggest


@dataclass(frozen=True)
class FieldErrors:
    """Those of a fitted latent field. Only "auto" asks for them."""


Method = (
    FieldErrors
    | se.Poisson
    | se.Placebo
    | se.PCF
    | se.PCFRatios
    | se.Blocks
    | se.ThinnedBootstrap
    | se.Subsampling
    | se.Jackknife
)

METHODS: dict[str, type[Method]] = {
    "poisson": se.Poisson,
    "placebo": se.Placebo,
    "pcf": se.PCF,
    "pcf-ratios": se.PCFRatios,
    "blocks": se.Blocks,
    "thinned-bootstrap": se.ThinnedBootstrap,
    "subsampling": se.Subsampling,
    "jackknife": se.Jackknife,
}
SUITED = {
    "multitype": ("placebo", "pcf-ratios", "jackknife", "subsampling", "poisson"),
    "intensity": (
        "placebo",
        "pcf",
        "jackknife",
        "subsampling",
        "blocks",
        "thinned-bootstrap",
        "poisson",
    ),
}
NEED_POINTS = ("pcf", "blocks", "thinned-bootstrap")  # so they do not suit counts by polygon


def method_name(method: Method) -> str:
    """The name by which ``se=`` and ``--se`` ask for this method."""
    return next(name for name, kind in METHODS.items() if isinstance(method, kind))


def replicates_of(method: Method) -> int:
    """How many placebos the terms of time take."""
    return (method if isinstance(method, se.Placebo) else se.Placebo()).replicates


def resolve_method(choice: object, model: str) -> Method | None:
    """The method that ``se=`` asks for, or None for "auto"."""
    if isinstance(choice, str):
        if choice == "auto":
            return None
        if choice not in METHODS:
            hint = suggest(choice, ["auto", *SUITED[model]])
            raise InputError(f"There is no standard error called {choice!r}. {hint}")
        choice = METHODS[choice]()
    if not isinstance(choice, Method):
        raise InputError(
            f"se must be a name such as 'jackknife' or an object such as geoppp.se.Jackknife(), "
            f"not {choice!r}."
        )
    if method_name(choice) not in SUITED[model]:
        raise InputError(
            f"The standard error {method_name(choice)!r} does not apply to {model} models. "
            f"Choose from {listed(['auto', *SUITED[model]])}."
        )
    return choice
