"""The same program as ``eem-cosim``."""

from cosim.cli import main

if __name__ == "__main__":
    main()
