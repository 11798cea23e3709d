import sys

from varmesh_testbed.cli import main

sys.exit(main())
