"""Moving from one epoch to the next. `epoch_change` drives it.

The members decide through the log (`governance`). Once too many enclaves are lost to order
anything, all members together end the epoch outside it (`unanimous_recovery`).
"""
