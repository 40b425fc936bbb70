"""``geoppp demo``."""

import filecmp
import itertools
import os
import shutil
from contextlib import chdir
from pathlib import Path

import typer

import geoppp
from geoppp._util import progress
from geoppp._util.errors import InputError
from geoppp._util.sample import sample_city
from geoppp.cli.running import Given
from geoppp.report.command import typed

ARGUMENTS = (
    *("multitype", "incidents.csv", "--window", "tracts.gpkg"),
    *("--raster", "lights=lights.tif", "--distance", "station=stations.geojson"),
    *("--formula", "offense ~ log(income) + renters + lights + log(station)"),
)


def demo(given: Given) -> None:
    folder = given.folder.expanduser()
    kept = _copy_city(folder)
    layers, report = _free_names(folder)
    arguments = [*ARGUMENTS, "-o", layers, "--report", report]
    print(f"The files of a simulated city are in {folder}. Nothing in them is real.")
    for name in kept:
        print(
            f"Your {name} differs from the original, and is used as it is. Delete it to start over."
        )
    print(f"\n  cd {typed([str(folder)])}\n  geoppp {typed(arguments)}\n", flush=True)
    with chdir(folder):
        app = given.context.find_root().command
        if status := app(arguments, prog_name="geoppp", standalone_mode=False):
            raise typer.Exit(status)
    _compile_the_rest()
    print(
        f"\nOpen {folder / layers} in QGIS for the maps (choose its project, 'maps'), or "
        f"{folder / report} in a browser.\n"
        f"The coefficients that the city was simulated from are in {folder / 'truth.json'}."
    )


def _compile_the_rest() -> None:
    """The demo ends every set-up. Its model has compiled its loops, and K has the intensity's."""
    geoppp.k_function(sample_city() / "incidents.csv", window=sample_city() / "tracts.gpkg", r=[50])
    progress.report("", 1.0)


def _copy_city(folder: Path) -> list[str]:
    """Copy the files that are missing, and name those that the user has changed."""
    from geoppp.io.safe_writing import replacing

    changed = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sorted(path for path in sample_city().iterdir() if path.is_file()):
            if not os.path.lexists(target := folder / source.name):
                with replacing(target) as scratch:
                    shutil.copyfile(source, scratch)
            elif not filecmp.cmp(source, target, shallow=False):
                changed.append(source.name)
    except OSError as error:
        raise InputError(
            f"Cannot put the demo in {str(folder)!r}: {error.strerror}. Name another folder."
        ) from None
    return changed


def _free_names(folder: Path) -> tuple[str, str]:
    """Names for the results that no earlier run has used: the user may have edited those."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    pairs = ((f"result{ending}.gpkg", f"report{ending}.html") for ending in endings)
    return next(pair for pair in pairs if not any(os.path.lexists(folder / name) for name in pair))
