"""`python -m harhmm`."""

from harhmm.cli import main

if __name__ == "__main__":
    main()
