"""``python -m stratgm`` is the ``stratgm`` command."""

import sys

from stratgm.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
