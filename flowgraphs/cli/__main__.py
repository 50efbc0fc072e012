"""`python -m flowgraphs.cli` is the `otfs` command."""

from flowgraphs.cli import main

if __name__ == "__main__":
    main()
