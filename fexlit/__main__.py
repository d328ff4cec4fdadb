"""`python -m fexlit`, which is how torchrun starts it."""

import sys

from fexlit.cli import main

sys.exit(main())
