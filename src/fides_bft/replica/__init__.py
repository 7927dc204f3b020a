"""A whole replica, over a disk, an enclave and a network that are handed to it.

The server and the simulator are both thin shells around `node.Node`. Start reading there.
"""
