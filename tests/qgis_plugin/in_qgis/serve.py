"""Starts QGIS with the plugin, and answers each JSON line [case, arguments] with another."""

import json
import os
import sys
import traceback
import warnings

from qgis.core import QgsApplication, QgsProject

answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)  # whatever QGIS prints must not pass for an answer
application = QgsApplication([], True)
application.initQgis()
sys.path += [f"{QgsApplication.pkgDataPath()}/python/plugins", sys.argv[1]]
# A call that this QGIS has deprecated fails the request, in whichever thread the plugin makes it.
deprecated = []
warnings.filterwarnings("ignore")
warnings.filterwarnings("always", category=DeprecationWarning, module="any_name")
warnings.showwarning = lambda *warning: deprecated.append(warnings.formatwarning(*warning[:4]))

import any_name  # noqa: E402
import cases  # noqa: E402
from processing.core.Processing import Processing  # noqa: E402

Processing.initialize()
plugin = any_name.classFactory(None)
plugin.initGui()
for line in sys.stdin:
    case, arguments = json.loads(line)
    try:
        answer = json.dumps({"value": getattr(cases, case)(**arguments)})
        assert not (ours := [text for text in deprecated if "any_name" in text]), ours
    except Exception:
        answer = json.dumps({"failure": traceback.format_exc()})
    deprecated.clear()
    QgsProject.instance().clear()
    print(answer, file=answers, flush=True)
plugin.unload()
os._exit(0)  # QGIS 3.22 can crash as Python takes its objects apart
