"""An application that is not deterministic."""

import os

import fides_bft


class Tags(fides_bft.StateMachine):
    def __init__(self):
        self.tags = set()

    def apply(self, command, context):
        verb, *tags = command.split()
        if verb == b"list":
            return b" ".join([b"%d" % context.position, *self.tags])
        if verb == b"pid":
            return b"%d" % os.getpid()
        self.tags.update(tags)
        return b"%d" % len(self.tags)

    def snapshot(self):
        return list(self.tags)

    def restore(self, chunks):
        self.tags = set(chunks)
