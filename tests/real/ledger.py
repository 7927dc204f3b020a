"""A user's application, for `--app ledger:Ledger`."""

import builtins
import errno
import json
import os
import signal
import threading
import time
from pathlib import Path

import fides_bft


class Ledger(fides_bft.StateMachine):
    def __init__(self):
        self.total = 0
        self.snapshot_gate = None

    def apply(self, command, context):
        verb, _, argument = command.decode().partition(" ")
        if verb == "add":
            self.total += int(argument)
        elif verb == "add-and-pad":
            self.total += 1
            return (b"%d" % self.total).ljust(int(argument))
        elif verb == "add-and-fail":
            self.total += 1
            raise KeyError(f"this differs between replicas: {os.getpid()}")
        elif verb == "add-on-disk":
            if Path(argument, f"full-{os.getpid()}").exists():
                raise OSError("the ledger's disk is full")
            self.total += 1
        elif verb == "stop-and-fill-the-disk":
            signal.raise_signal(signal.SIGTERM)
            time.sleep(0.6)  # A slow call, during which the request to stop is taken.
            raise OSError(errno.ENOSPC, "the disk is full")
        elif verb == "snapshot-after":
            self.snapshot_gate = argument.encode()
        elif verb == "raise":
            raise getattr(builtins, argument)("on purpose")
        elif verb == "hang":
            print("hanging", flush=True)
            threading.Event().wait()
        elif verb == "context":
            return self.query(command, context)
        elif verb == "text":
            return "not bytes"
        else:
            raise fides_bft.Rejected(f"no such verb: {verb}")
        return b"%d" % self.total

    def query(self, command, context):
        if command == b"context":
            return json.dumps([context.position, context.client, context.time_ms]).encode()
        if command.startswith(b"raise "):
            self.apply(command, context)
        if command.startswith(b"wait-for "):
            print("waiting for the gate", flush=True)
            while not Path(command.split()[1].decode()).exists():
                sum(range(10_000))  # Busy, so that other threads must contend for the interpreter.
        return b"%d" % self.total

    def snapshot(self):
        if self.snapshot_gate:
            self.query(b"wait-for %b" % self.snapshot_gate, None)
        yield b"%d" % self.total

    def restore(self, chunks):
        self.total = int(b"".join(chunks))


class Unfinished(fides_bft.StateMachine):
    def apply(self, command, context):
        return b""


class NeedsArguments(Ledger):
    def __init__(self, total):
        self.total = total
