"""The same as `torchdelfi train`."""

import sys

from torchdelfi.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
