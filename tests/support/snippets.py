"""Run the snippets of pages in the current folder: ``python snippets.py PAGE...``.

Python blocks run in order. So do shell blocks that hold only stratgm commands.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r"(<!-- no-run -->\s*)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run(page):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    namespace = {"__name__": "__main__"}
    for skip, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        commands = code.replace("\\\n", " ").splitlines()
        if language == "python" and not skip:
            exec(compile(code, page.name, "exec"), namespace)
        elif not skip and language == "sh" and all(c.startswith("stratgm ") for c in commands):
            subprocess.run(["sh", "-ec", code], check=True, env=os.environ | {"PATH": path})


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name))
