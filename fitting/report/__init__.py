"""A fit as text, as a picture and as a commented problem file."""
