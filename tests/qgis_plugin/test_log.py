"""What the plugin does with the lines that geoppp prints."""

import json
import subprocess

from tests.qgis_plugin import installation

SCRIPT = r"""
import json, sys
from qgis_plugin.command import run_geoppp

class Log:
    lines = []
    def isCanceled(self):
        return False
    def __getattr__(self, method):
        return lambda text: self.lines.append([method, text])

child = r"import sys; print('Table'); sys.stderr.write('Warning: Piles.\nNote: Cells.')"
run_geoppp([sys.executable, "-c", child], {}, Log())
print(json.dumps(Log.lines[1:]))
"""


def test_warnings_are_marked_and_come_before_the_results():
    installation.require("qgis")
    command = [installation.QGIS_PYTHON, "-B", "-c", SCRIPT]
    printed = subprocess.check_output(command, cwd=installation.PROJECT)
    assert json.loads(printed) == [
        ["pushWarning", "Warning: Piles."],
        ["pushConsoleInfo", "Table\n"],
        ["pushInfo", "Note: Cells."],
    ]
