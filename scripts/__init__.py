"""What a checkout needs before harhmm is installed."""
