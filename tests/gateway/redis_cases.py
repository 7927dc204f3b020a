"""Commands to compare with a real Redis, and commands that must be refused."""

from fides_bft import limits

_EDGES = """
DEL a b n; GET a; SET a 1 XX; SET a 1 XX GET; SET a 1 nx nx; SET a 2 NX GET; SET a 3 GET XX; GET a
SET a 1 NX XX; SET a 1 FOO; SET a 4 KEEPTTL; SET a; GET; GET a b; TTL a; PTTL b; TYPE a; TYPE b
MSET a 1 b; MSET a 1 a 2; MGET a b a; EXISTS a a b; DEL a a b; MSETNX a 1 a 2; MSETNX b 1 a 3
MSETNX a 1 b; MGET a b; SETNX a 5; SETNX b 5; GETSET b 6; GETDEL b; GETDEL b; STRLEN a; STRLEN b
INCRBY n 9223372036854775807; INCR n; DECRBY n -1; DECRBY n -9223372036854775808; UNLINK n
INCRBY n -9223372036854775808; DECR n; INCRBY n 9223372036854775808; INCRBY n +1; INCRBY n 01
INCRBY n -0; INCRBY n 1.0; INCRBY n 1_0; SET n 007; INCR n; SET n 9223372036854775808; DECR n
DEL f; INCRBYFLOAT f 10.50; INCRBYFLOAT f 0.1; SET f 5.0e3; INCRBYFLOAT f 2.0E2; INCR f; GET f
INCRBYFLOAT f -5201; INCRBYFLOAT f -.25; INCRBYFLOAT f +1.; INCRBYFLOAT f x; INCRBYFLOAT f nan
DEL f; INCRBYFLOAT f -1e-30; SET f a; MULTI; INCRBYFLOAT f 1; DEL f; INCRBYFLOAT f 100; EXEC
EXEC; DISCARD; MULTI; EXEC; MULTI; MULTI; PING; ECHO e; SELECT 0; EXEC; MULTI x; EXEC x
MULTI; SET a x; INCR a; INCRBY a x; SET a 1 NX XX; MSET a 1 b; PING a b; SET b y; MGET a b; EXEC
MULTI; SET a z; GET; EXEC; GET a; MULTI; SET a z; DISCARD; GET a; MULTI; SET a z; EXEC x; EXEC
PING; ping p; PING a b; ECHO; SELECT 0; SELECT 1; SELECT -1; SELECT x; HELLO 4; HELLO x; HELLO 2 x
HELLO 2 AUTH default; AUTH a; AUTH default a; AUTH other a; AUTH a b c; CLIENT; CLIENT SETNAME
CLIENT GETNAME; CLIENT SETNAME é; client setname me; CLIENT GETNAME; CONFIG GET save; CONFIG GET no
SCAN; SCAN x; SCAN 0 COUNT 0; SCAN 0 COUNT x; SCAN 0 MATCH; SCAN 0 A b; COMMAND INFO no
MULTI; SET a z; RESET; EXEC; GET a; GET none; CLIENT GETNAME; QUIT
"""
EDGES = [
    [b"SET", b"", b""],
    [b"GET", b""],
    [b"INCR", b""],
    [b"SET", b"\0\r\n\xff", b" 1"],
    [b"INCR", b"\0\r\n\xff"],
    [b"INCRBY", b"n", b"1\n"],
    [b"INCRBY", b"n", b"1" * 5000],
    *(command for line in _EDGES.strip().splitlines() for command in line.split("; ")),
]

STREAMS = [
    b"\r\n\n*0\r\n*-1\r\n  PING  \nSET i 1\r\nGET i\r\nQUIT\r\nPING\r\n",
    b'ECHO "a b\\x41\\xzz\\n\\q\\"\\\\"\r\nECHO a"b c"\r\nECHO ""\r\n',
    b"ECHO 'a\\'b\\n\"'\r\nECHO\t\xff\r\n",
    b'PING\r\nECHO "open\r\nPING\r\n',
    b'ECHO "a\\"\r\n',
    b"ECHO 'a'b\r\n",
    b"PING\r\n*2\r\n$4\r\nECHO\r\n$5\r\nab",
    b"*x\r\n",
    b"*9999999999\r\n",
    b"*1\r\n+PING\r\n",
    b"*1\r\n$-1\r\n",
    b"*1\r\n$04\r\nPING\r\n",
    b"*1\r\n$999999999999\r\n",
]

REFUSED = [
    *((f"SET no 1 {option} 100", b"never expire") for option in ("EX", "px", "EXAT", "PXAT")),
    *(
        (command, b"unknown command")
        for command in ("EXPIRE no 1", "WATCH no", "APPEND no 1", "HSET no a b", "FLUSHALL")
    ),
    ("CONFIG SET save 1", b"unknown subcommand"),
    ("CLIENT REPLY OFF", b"unknown subcommand"),
    ("SELECT 1", b"out of range"),
    ([b"GET", bytes(limits.KEY_BYTES + 1)], b"a key of 4097 bytes is over"),
    ([b"MSET", b"no", b"1", b"k", bytes(limits.VALUE_BYTES + 1)], b"a value of 1048577 bytes"),
    ([b"SET", b"no", bytes(limits.REQUEST_BYTES)], b"a command is limited"),
    ("DEL" + " k" * (limits.TRANSACTION_STEPS + 1), b"limited to 10000 keys"),
]

_SHAPES = """
GET k; MGET k k k; EXISTS k k; STRLEN k; TYPE k; TTL k; SET k v; SET k v o; SET k v o o; SETNX k v
GETSET k v; MSET k v k v; DEL k; UNLINK k k; GETDEL k; INCR k; DECR k; INCRBY k v; DECRBY k v; PING
"""
_CHOICES = {
    "k": [b"r:%d" % number for number in range(30)],
    "v": [b"0", b"7", b"-3", b"41", b"", b"text", b"\0\r\n", b"%d" % (2**63 - 1), b"%d" % -(2**63)],
    "o": [b"NX", b"xx", b"GET"],
}


def stream(chance, length):
    """Commands on a few keys, in and out of transactions, and now and then a word short."""
    shapes = _SHAPES.strip().replace("\n", "; ").split("; ")
    commands = []
    while len(commands) < length:
        is_transaction = chance.random() < 0.15
        chosen = chance.choices(shapes, k=chance.randrange(6))
        ending = chance.choice(["EXEC", "EXEC", "EXEC", "DISCARD"])
        for shape in ["MULTI", *chosen, ending] if is_transaction else [*chosen, "MSETNX k v k v"]:
            words = [chance.choice(_CHOICES.get(w, [w.encode()])) for w in shape.split()]
            commands.append(words[:-1] if len(words) > 1 and chance.random() < 0.03 else words)
    return [*commands, [b"MGET", *_CHOICES["k"]]]


def word(chance, alphabet, most):
    return bytes(chance.choices(alphabet, k=chance.randint(0, most)))
