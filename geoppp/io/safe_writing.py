"""Writing a file so that no failure harms an earlier one, and no input is ever replaced."""

import os
import secrets
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from geoppp._util.errors import InputError
from geoppp._util.signals import unwinding

PathLike = str | os.PathLike[str]
_LOCK_WAIT = 0.5  # seconds for another program to finish a query; set by hand
_WINDOWS = os.name == "nt"
_EXISTS = "it exists. Choose another name, or replace it (overwrite=True, --overwrite)"


def check_target(
    path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), *suffixes: str
) -> Path:
    """The absolute path to write, or an error that says why it cannot be written.

    It is quick, so that a command can refuse before it spends time on a fit.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The output must be the path of a file, not {path!r}.")
    shown = repr(os.fspath(path))
    try:
        target = Path(path).expanduser().resolve()
        problem = _problem(target, overwrite, inputs)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot write {shown}: {_reason(error)}.") from error
    if not problem and suffixes and Path(path).suffix.lower() not in suffixes:
        problem = f"its name must end in {suffixes[0]}"
    if problem:
        raise InputError(f"Cannot write {shown}: {problem}.")
    return target


@contextmanager
def scratch_database(path: Path) -> Iterator[sqlite3.Connection]:
    """One transaction on a scratch file of `replacing`, which itself waits for the disk."""
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY; BEGIN")
        yield database


@contextmanager
def replacing(target: Path, *failures: type[Exception], overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path beside ``target``, and rename it to ``target`` if all goes well.

    ``failures`` are the errors, besides OSError, by which a library reports a failed write.
    """
    expected: tuple[type[Exception], ...] = (OSError, *failures)
    try:
        with _scratch_folder(target.parent) as folder:
            scratch = folder / f"partial{target.suffix}"
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if overwrite:
                _replace(scratch, target)
            else:
                _create(scratch, target)
    except expected as error:
        kept = " The earlier file is unchanged." if target.exists() else ""
        raise InputError(
            f"Could not write {str(target)!r}: {_reason(error)}.{kept} Check that the disk has "
            "room, that you may write to the folder, and that no other program has the file open."
        ) from error


def _replace(scratch: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, scratch)  # a file of case addresses stays private
    if target.suffix.lower() == ".gpkg":
        _release(target)
    scratch.replace(target)


def _create(scratch: Path, target: Path) -> None:
    """Claim the name, which only one run can do, and then move the file there."""
    try:
        target.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(f"Cannot write {str(target)!r}: {_EXISTS}.") from None
    try:
        scratch.replace(target)
    finally:
        if scratch.exists():
            target.unlink()


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """A new folder, whose files get the permissions that they would get in ``parent``.

    tempfile will not do on Windows. There it makes a folder for its owner alone, whose files stay
    so when they are moved out, and it tries other names almost for ever if it is refused.
    By the tag in the folder's name, a program that has to kill this one can remove what it left.
    """
    tag = os.environ.get("GEOPPP_SCRATCH_TAG", "")
    folder = parent / f".geoppp-{tag}{secrets.token_hex(6)}"
    with unwinding():
        try:
            folder.mkdir(mode=0o777 if _WINDOWS else 0o700)
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _problem(target: Path, overwrite: bool, inputs: Iterable[PathLike]) -> str | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        target.stat()  # raises for an impossible name, which exists() hides from Python 3.14 on
    if target.is_dir():
        return "it is a folder. Give the name of a file"
    if not target.parent.is_dir():
        return f"there is no folder {str(target.parent)!r}. Make it first"
    if target.exists():
        if any(Path(given).exists() and target.samefile(given) for given in inputs):
            return "it is one of the inputs, which are never replaced. Choose another name"
        if not overwrite:
            return _EXISTS
        if not target.is_file() or not os.access(target, os.W_OK):
            return "it is read-only, or not an ordinary file. Choose another name"
    if target.suffix.lower() == ".gpkg" and (problem := _in_use(target)):
        return problem
    return _refusal(target)


def _refusal(target: Path) -> str | None:
    """Try what a write will do, since os.access knows nothing of permissions on Windows."""
    try:
        with _scratch_folder(target.parent) as folder:
            (folder / "trial").touch()
    except OSError as error:
        state = "is read-only" if isinstance(error, PermissionError) else "takes no new file"
        return f"its folder {state} ({_reason(error)}). Choose another folder"
    if _WINDOWS and target.exists():
        try:
            target.rename(target)  # changes nothing, and is refused when a replacement would be
        except PermissionError:
            return (
                "another program has it open, or you may not replace it. Close it there (in "
                "QGIS, remove its layers), or choose another name"
            )
    return None


def _in_use(target: Path) -> str | None:
    """SQLite would replay an old file's journal into the new one, and ruin it.

    A write-ahead log counts even if it is empty, since whoever holds it may write later.
    """
    for ending in ("-wal", "-shm", "-journal"):
        journal = Path(f"{target}{ending}")
        if journal.exists() and (ending != "-journal" or journal.stat().st_size):
            return (
                f"another program is editing it or has it open, or left {journal.name!r} behind. "
                "Close it there (in QGIS, remove its layers), or choose another name"
            )
    return None


def _release(target: Path) -> None:
    """Make sure, at the last moment, that no holder of the old file can harm the new one.

    A connection that has read nothing yet leaves no trace. In WAL mode it would later start a log
    under the new file's name; in the ordinary mode SQLite refuses to write to a replaced file.
    """
    if problem := _in_use(target):
        raise InputError(f"Cannot write {str(target)!r}: {problem}.")
    if not target.exists():
        return
    try:
        with closing(sqlite3.connect(target, timeout=_LOCK_WAIT)) as database:
            database.execute("PRAGMA journal_mode = DELETE")
            database.execute("BEGIN EXCLUSIVE")
    except sqlite3.DatabaseError as error:  # what is no database has no holder to fear
        if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise OSError("another program has it locked") from error


def _reason(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error)
    return text.rpartition("failed: ")[2].strip().rstrip(".")[:300]
