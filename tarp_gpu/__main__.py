import sys

from tarp_gpu.cli import main

sys.exit(main())
