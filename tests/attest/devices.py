"""Stand-ins for the devices that back ends talk to. Each insists on its real protocol."""

import ctypes
import errno
import os
import struct
from dataclasses import dataclass

import cbor2


def fail(number):
    raise OSError(number, os.strerror(number))


@dataclass
class Node:
    """A path among files whose contents a device makes up as they are read."""

    device: object
    parts: tuple = ()

    def __str__(self):
        return "/".join(("stand-in", *self.parts))

    def __truediv__(self, name):
        return Node(self.device, (*self.parts, *name.split("/")))

    def read_bytes(self):
        return self.device.read(*self.parts)

    def write_bytes(self, data):
        self.device.write(*self.parts, data)

    def mkdir(self):
        self.device.entries[self.parts[0]] = {"generation": 0}

    def rmdir(self):
        del self.device.entries[self.parts[0]]


class Gramine:
    def __init__(self, machine):
        self.machine, self.kind, self.report_data = machine, b"dcap", bytes(64)

    def read(self, *parts):
        match parts:
            case ["attestation_type"]:
                return self.kind
            case ["quote"]:
                return self.machine.quote(self.report_data)
            case ["keys", "_sgx_mrenclave"]:
                return self.machine.secret(self.machine.measurement, self.machine.debug)[:16]
            case ["keys", "_sgx_mrsigner"]:
                return self.machine.secret()[:16]
        return fail(errno.ENOENT)

    def write(self, name, data):
        if name != "user_report_data" or len(data) != 64:
            fail(errno.EACCES)
        self.report_data = data


class Tsm:
    def __init__(self, machine):
        self.machine, self.entries, self.interfering = machine, {}, False

    def read(self, folder, name):
        entry, snp = self.entries[folder], self.machine.platform == "snp"
        match name:
            case "provider":
                return b"sev_guest\n" if snp else b"tdx_guest\n"
            case "generation":
                return b"%d\n" % entry["generation"]
            case "privlevel_floor" if snp:
                return b"%d\n" % self.machine.vmpl
            case "auxblob" if snp:
                return self.machine.table()
            case "outblob":
                if self.interfering:
                    self.write(folder, "inblob", b"!" * 64)
                data, level = entry.get("inblob", b""), int(entry.get("privlevel", 0))
                if len(data) != 64 or (snp and level < self.machine.vmpl):
                    fail(errno.EINVAL)
                return self.machine.report(data, level) if snp else self.machine.quote(data)
        return fail(errno.ENOENT)

    def write(self, folder, name, data):
        if name != "inblob" and (name, self.machine.platform) != ("privlevel", "snp"):
            fail(errno.EACCES)
        self.entries[folder][name] = data
        self.entries[folder]["generation"] += 1


def _read_write_ioctl(kind, number, size):
    return 3 << 30 | size << 16 | kind << 8 | number


class Nsm:
    def __init__(self, machine):
        self.machine, self.error, self.indefinite = machine, None, False

    def __call__(self, descriptor, code, message):
        os.fstat(descriptor)
        if code != _read_write_ioctl(0x0A, 0, len(message)):
            fail(errno.ENOTTY)
        request, size, response, room = struct.unpack("4Q", message)
        fields = cbor2.loads(ctypes.string_at(request, size))["Attestation"]
        assert fields.keys() == {"user_data", "nonce", "public_key"}
        result = {"Attestation": {"document": self.machine.document(fields["user_data"])}}
        answer = cbor2.dumps(self.error or result, indefinite_containers=self.indefinite)[:room]
        ctypes.memmove(response, answer, len(answer))
        struct.pack_into("Q", message, 24, len(answer))


class SevGuest:
    def __init__(self, machine):
        self.machine, self.status = machine, 0

    def __call__(self, descriptor, code, message):
        os.fstat(descriptor)
        version, request, response, _ = struct.unpack("BQQQ", message)
        if code != _read_write_ioctl(ord("S"), 1, len(message)) or not version:
            fail(errno.ENOTTY)
        root, _, fields, vmpl, _, tcb = struct.unpack("IIQII8s", ctypes.string_at(request, 32))
        machine = self.machine
        # The chip's key is that of the present firmware, unless an older one's is asked for.
        tcb, newest = tcb if fields & 32 else machine.tcb(), machine.tcb(machine.launch_microcode)
        too_new = fields & 32 and any(a > b for a, b in zip(tcb, newest, strict=True))
        status = self.status or (0x16 if vmpl < machine.vmpl or too_new else 0)
        mixed = (fields & 1 and machine.launch_policy, fields & 8 and machine.measurement)
        key = b"" if status else machine.secret(root, vmpl, tcb, *mixed)
        ctypes.memmove(response, struct.pack("I28x32s", status, key), 64)
