"""One QGIS process for all the tests, which runs the functions of in_qgis/cases.py on request."""

import json
import shutil
import subprocess
from contextlib import nullcontext
from pathlib import Path

import pytest

from tests.qgis_plugin import forking, installation

collect_ignore = ["in_qgis"]


@pytest.fixture(scope="session")
def sample_data(tmp_path_factory):
    """A copy, since QGIS writes statistics and journals beside the files that it opens."""
    copy = tmp_path_factory.mktemp("copy") / "sample_data"
    return shutil.copytree(installation.PROJECT / "sample_data", copy)


@pytest.fixture(scope="session")
def city(sample_data):
    return sample_data / "city"


@pytest.fixture(scope="session")
def program():
    """The geoppp that the tools run."""
    installation.require("qgis")
    with nullcontext(installation.GEOPPP) if installation.FULL else forking.program() as path:
        yield path


@pytest.fixture(scope="session")
def qgis(program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("qgis")
    plugins = folder / "plugins"
    plugins.mkdir()
    (plugins / "any_name").symlink_to(installation.PROJECT / "qgis_plugin")
    environment = installation.new_profile(folder) | {"GEOPPP_EXECUTABLE": program}
    command = [installation.QGIS_PYTHON, Path(__file__).parent / "in_qgis" / "serve.py", plugins]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, cwd=folder, **pipes) as process:

        def call(case, **arguments):
            print(json.dumps([case, arguments], default=str), file=process.stdin, flush=True)
            answer = json.loads(process.stdout.readline() or '{"failure": "QGIS has stopped."}')
            assert "failure" not in answer, answer["failure"]
            return answer["value"]

        yield call
