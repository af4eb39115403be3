"""Train and test a recognizer: `python train.py model=hmm_mmie`. See `--help`."""

from harhmm.cli import train

if __name__ == "__main__":
    train()
