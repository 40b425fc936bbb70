"""Seeded, resumable replicates, and the tables that the studies print.

A study calls `parse`, then `Study.run` for each of its cells. Replicate i of a cell always gets the
same random stream, whatever the number of workers and however often the run is interrupted.
Runs are stored under a digest of the code, so a study resumes only from runs of the same code.
"""

import argparse
import hashlib
import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import geoppp
from geoppp._util.threads import parallel_map

BATCH = 50  # replicates between saves
SOURCES = (
    Path(geoppp.__file__).parent,
    Path(__file__).parent,
    Path(__file__).parents[1] / "sample_data" / "make_city.py",
)
LIBRARIES = (
    "formulaic", "geopandas", "numba", "numpy", "pandas", "pyproj", "rasterio", "scikit-learn",
    "scipy", "shapely",
)  # fmt: skip

Replicate = Callable[[np.random.Generator], dict | list[dict]]


@dataclass(frozen=True)
class Study:
    folder: Path
    small: bool
    runs: int | None
    seed: int
    only: str
    jobs: int
    scheduler: str | None

    def wants(self, cell: str) -> bool:
        return self.only in cell

    def run(self, cell: str, replicate: Replicate, runs: int = 500) -> pd.DataFrame:
        """The rows that ``replicate`` returns, with ``cell`` and ``run`` columns.

        The rows hold JSON values. A cell that ``--only`` excludes gives an empty table.
        """
        if not self.wants(cell):
            return pd.DataFrame()
        runs = self.runs or (2 if self.small else runs)
        key = zlib.crc32(cell.encode())
        path = self.folder / f"seed{self.seed}-{key:08x}.jsonl"
        done = _saved(path)
        missing = [run for run in range(runs) if run not in done]
        for start in range(0, len(missing), BATCH):
            batch = missing[start : start + BATCH]
            with self._workers():
                results = parallel_map(partial(_one, replicate, self.seed, key), batch, cell)
            self.folder.mkdir(parents=True, exist_ok=True)
            with path.open("a", encoding="utf-8") as file:
                for run, rows in zip(batch, results, strict=True):
                    line = json.dumps([run, rows], default=lambda value: value.tolist())
                    file.write(f"\n{line}")
                    done[run] = json.loads(line)[1]
        rows = [{"cell": cell, "run": run, **row} for run in range(runs) for row in done[run]]
        return pd.DataFrame(rows)

    def _workers(self) -> joblib.parallel_config:
        if self.scheduler:
            return joblib.parallel_config(backend="dask", scheduler_host=self.scheduler)
        return joblib.parallel_config(n_jobs=self.jobs)


def parse(name: str, description: str | None, argv: Sequence[str] | None = None) -> Study:
    """The command line that every study shares."""
    parser = argparse.ArgumentParser(f"python -m validation.{name}", description=description)
    parser.add_argument("--small", action="store_true", help="a few runs, to see that it works")
    parser.add_argument("--runs", type=int, help="runs in each cell")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="only the cells whose names hold this text")
    parser.add_argument("--jobs", type=int, help="local processes; by default one for each core")
    parser.add_argument("--scheduler", help="address of a Dask scheduler to run on")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(__file__).parent / "runs",
        help="where runs are kept, in a subfolder for each version of the code",
    )
    options = vars(parser.parse_args(argv))
    options["folder"] /= Path(name + ("-small" if options["small"] else ""), source_digest())
    options["jobs"] = options["jobs"] or (1 if options["small"] else -1)
    return Study(**options)


def source_digest() -> str:
    """A name for the code that runs depend on: `SOURCES`, and the versions of `LIBRARIES`."""
    digest = hashlib.sha256(repr([version(name) for name in LIBRARIES]).encode())
    for source in SOURCES:
        files = [source] if source.is_file() else [*source.rglob("*.py"), *source.rglob("*.toml")]
        for file in sorted(files):
            digest.update(file.relative_to(source.parent).as_posix().encode())
            digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:12]


def percent(hits: Sequence[bool] | pd.Series) -> str:
    """A share of independent runs in percent, with its Monte Carlo error."""
    values = np.asarray(hits, dtype=float)
    return f"{100 * values.mean():.1f} ± {100 * values.std() / np.sqrt(len(values)):.1f}"


def markdown(table: pd.DataFrame) -> str:
    """A table as docs/validation.md has it."""
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def _one(replicate: Replicate, seed: int, key: int, run: int) -> list[dict]:
    rows = replicate(np.random.default_rng([seed, key, run]))
    return [rows] if isinstance(rows, dict) else rows


def _saved(path: Path) -> dict[int, list[dict]]:
    done = {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else ():
        try:
            run, rows = json.loads(line)
        except ValueError:  # blank, or cut short by an interruption
            continue
        done[run] = rows
    return done
