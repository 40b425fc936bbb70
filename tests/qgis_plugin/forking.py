"""A `geoppp` for the tools to run, which does not spend seconds on loading its libraries.

A server loads them once. Each command is a fork of it, which takes the caller's words, variables,
folder and streams. test_zip.py runs the installed program itself.
"""

import gc
import importlib
import json
import os
import runpy
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

LIBRARIES = (
    "jinja2", "joblib", "matplotlib.backends.backend_svg", "matplotlib.figure", "pyogrio",
    "rasterio", "scipy.fft", "scipy.ndimage", "scipy.optimize", "scipy.spatial", "geoppp.cli.app",
    "geoppp.regression.multitype.fit", "geoppp.regression.rates.fit",
)  # fmt: skip
CALLER = """
import json, os, socket, sys
server = socket.socket(socket.AF_UNIX)
server.connect(os.path.join(os.path.dirname(__file__), "socket"))
socket.send_fds(server, [b"."], [0, 1, 2])
server.sendall(json.dumps([sys.argv, dict(os.environ), os.getcwd()]).encode() + b"\\n")
sys.exit(int(server.makefile().read() or 1))
"""


@contextmanager
def program():
    """The path of the program, for as long as its server runs."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/socket")
        listener.listen()
        (path := Path(folder, "geoppp")).write_text(f"#!{sys.executable} -IS{CALLER}")
        path.chmod(0o700)
        command = [sys.executable, "-I", "-X", "utf8", __file__]
        with subprocess.Popen(command, stdin=listener) as server:
            listener.close()  # so that a caller fails, and does not wait, if the server has stopped
            try:
                yield str(path)
            finally:
                server.kill()


def next_caller(listener):
    """Return, in a new process, with each connection."""
    while True:
        caller, _ = listener.accept()
        if not os.fork():
            return caller
        caller.close()


def run_for(caller):
    for number, stream in enumerate(socket.recv_fds(caller, 1, 3)[1]):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))
    sys.argv, variables, folder = json.loads(caller.makefile().readline())
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    try:
        runpy.run_module("geoppp", run_name="__main__")
    except SystemExit as end:
        caller.sendall(b"%d" % (end.code or 0))


if __name__ == "__main__":
    for name in LIBRARIES:
        importlib.import_module(name)
    importlib.import_module("numba").njit(lambda: 0)()  # its first loop loads much more
    gc.freeze()  # or each fork's collector would copy all the server's pages
    run_for(next_caller(socket.socket(fileno=os.dup(0))))
