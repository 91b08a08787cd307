"""Text, tables and YAML, as people save them."""
