"""How each publisher lays out its files."""
