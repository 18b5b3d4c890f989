"""`python -m evcs_torch` is `evcs`."""

import sys

from evcs_torch.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
