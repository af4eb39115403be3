"""What emissions and transitions are made with."""
