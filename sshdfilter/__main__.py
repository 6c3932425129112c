import sys

from sshdfilter.cli import main

sys.exit(main())
