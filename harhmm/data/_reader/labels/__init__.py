"""From a file of labels to the labelled intervals of one recording."""
