"""`fides import` and `fides export`. Both gather every pair in a spool before they write any."""
