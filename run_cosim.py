"""The same program as ``eem-cosim``."""

from cosim.__main__ import main

if __name__ == "__main__":
    main()
