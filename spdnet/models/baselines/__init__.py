"""The networks that SPDTransNet is compared with."""
