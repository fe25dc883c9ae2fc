"""What a lattice is: its states, its prices and its demand."""
