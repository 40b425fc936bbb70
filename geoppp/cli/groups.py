"""``--by`` and ``--scheduler``: one fit for each group, on local cores or a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated

from geoppp.basics.errors import InputError
from geoppp.cli.options import option

_PATIENCE = 10  # seconds to wait for the scheduler; workers get six times as long

SchedulerOption = Annotated[
    str | None,
    option(
        "Groups",
        "ADDRESS",
        "Run groups, an envelope or a fit's scan on this Dask cluster, such as tcp://HOST:8786.",
    ),
]


@dataclass(frozen=True)
class GroupOptions:
    by: Annotated[
        str | None,
        option(
            "Groups",
            "COL",
            'One fit for each value of a column, or of "year(COL)". It takes no '
            "flag that chooses, checks or smooths a model.",
        ),
    ] = None
    scheduler: SchedulerOption = None


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Send parallel work to the Dask scheduler at ``address``. None leaves it on local cores."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: python -m pip install distributed") from None
    try:
        client = Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that `dask "
            "scheduler` prints, or leave out --scheduler to use this computer."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _PATIENCE)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address!r} has no workers. Start some with `dask worker "
                f"{address}`."
            ) from None
        with joblib.parallel_config(backend="dask"):
            yield
