"""Calling a replicated object with no cluster."""

from fides_bft import Context, Replicated, command
from fides_bft.base import codec
from fides_bft.objects.replicated import schema_of

CONTEXT = Context(1, "client", 0)


def call(instance, name, *args, through=None, **kwargs):
    """As a client of the class `through` would, or of the instance's own."""
    method = schema_of(through or type(instance)).methods[name]
    handle = instance.query if method.role == "query" else instance.apply
    return method.read_result(handle(method.write_call(args, kwargs), CONTEXT))


def raw_call(name, **arguments):
    return b"\x01" + codec.encode([name, arguments])


def restored(instance, cls=None):
    copy = (cls or type(instance))()
    copy.restore(instance.freeze())
    return copy


def holding(annotation, default):
    return type("Box", (Replicated,), {"__annotations__": {"held": annotation}, "held": default})


def echoing(annotation):
    def echo(self, value):
        return value

    echo.__annotations__ = {"value": annotation, "return": annotation}
    return type("Echo", (Replicated,), {"echo": command(echo)})
