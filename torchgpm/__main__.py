import sys

from torchgpm.cli import main

sys.exit(main())
