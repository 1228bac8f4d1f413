"""`python -m polars_sae` is the command `polars-sae`."""

import sys

from polars_sae._cli import main

sys.exit(main())
