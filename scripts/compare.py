"""The same as `torchdelfi compare`."""

import sys

from torchdelfi.cli.main import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
