import sys

from torch_bf.cli import main

if __name__ == "__main__":
    sys.exit(main())
