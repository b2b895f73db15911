"""`python -m ububu_dist` is the `ububu` command."""

from ububu_dist.cli import main

if __name__ == "__main__":
    main()
