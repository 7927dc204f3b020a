"""The trusted code. It treats its host as hostile, and never sees a payload.

Hosts import `calls` and nothing else from here.
"""
