"""Build the plugin's zip, with geoppp's wheel inside: python qgis_plugin/build_zip.py [FOLDER]

With --release, the wheel and the source archive are written beside it.
"""

from __future__ import annotations

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

PLUGIN = Path(__file__).resolve().parent
PROJECT = PLUGIN.parent
VERSIONED = {
    "geoppp/_util/version.py": r'__version__ = "(.*)"',
    "qgis_plugin/metadata.txt": r"version=(.*)",
    "CITATION.cff": r"version: (.*)",
}


def build(folder: Path, release: bool = False, isolated: bool = True) -> list[Path]:
    """Write the files into ``folder``, and return their paths."""
    version = agreed_version(PROJECT)
    with tempfile.TemporaryDirectory() as scratch:
        if release:  # makes the wheel from the source archive, and so shows that it is complete
            command = ["build", "--outdir", scratch, *([] if isolated else ["--no-isolation"])]
        else:
            command = ["pip", "wheel", "--quiet", "--no-deps", "-w", scratch]
            command += [] if isolated else ["--no-build-isolation"]
        if subprocess.run([sys.executable, "-m", *command, str(PROJECT)], stdout=2).returncode:
            sys.exit('The build failed. --release and --offline need: pip install -e ".[dev]"')
        built = sorted(Path(scratch).iterdir())
        (wheel,) = (path for path in built if path.suffix == ".whl")
        folder.mkdir(parents=True, exist_ok=True)
        copies = [shutil.copyfile(path, folder / path.name) for path in built if release]
        return [*copies, _write_zip(folder / f"geoppp-qgis-{version}.zip", wheel)]


def agreed_version(project: Path) -> str:
    """The version, which every file that states it must give alike."""
    stated = {}
    for name, pattern in VERSIONED.items():
        found = re.search(f"(?m)^{pattern}$", (project / name).read_text(encoding="utf-8"))
        stated[name] = found[1] if found else "none"
    versions = set(stated.values())
    if len(versions) > 1:
        listed = "; ".join(f"{name} has {version}" for name, version in stated.items())
        sys.exit(f"The versions differ: {listed}. Make them the same.")
    return versions.pop()


def _write_zip(target: Path, wheel: Path) -> Path:
    code = sorted(path for path in PLUGIN.glob("*.py") if path.name != Path(__file__).name)
    data = [PLUGIN / name for name in ("dialogs.json", "icon.svg", "metadata.txt")]
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        # Not "geoppp", which would hide the library from anyone who has it in QGIS's Python.
        for path in (*code, *data, PROJECT / "LICENSE", wheel):
            archive.write(path, f"geoppp_qgis/{path.name}")
    return target


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the QGIS plugin's zip.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("dist"))
    parser.add_argument(
        "--release", action="store_true", help="write the wheel and the source archive too"
    )
    parser.add_argument(
        "--offline", action="store_true", help="use the installed hatchling, and fetch nothing"
    )
    arguments = parser.parse_args()
    print(*build(arguments.folder, arguments.release, not arguments.offline), sep="\n")
