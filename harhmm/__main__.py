"""`python -m harhmm`."""

from harhmm.cli._main import program

if __name__ == "__main__":
    program()
