"""Users' series, their dates and their trends."""
