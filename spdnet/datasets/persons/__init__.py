"""Which subjects are one person. Such subjects are joined, so that no split can part them."""
