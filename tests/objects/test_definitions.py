"""What a class may declare, and how it is told of what it may not."""

import enum
import re
import sys
from collections import defaultdict
from dataclasses import dataclass, field, make_dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar, Final

import msgspec
import pytest

from fides_bft import ConfigError, Context, Replicated, command, query
from fides_bft.server.apps import find_app
from tests.objects.support import call, echoing, holding, restored


@dataclass
class Tree:
    children: list["Tree"]


class Checked(msgspec.Struct):
    def __post_init__(self):
        pass


class Sparse(msgspec.Struct):
    size: int | msgspec.UnsetType = msgspec.UNSET


@pytest.mark.parametrize(
    ("annotation", "reason"),
    [
        (Any, "values of any type"),
        (dict, "values of any type"),
        (Path, "Path, which cannot be encoded"),
        (defaultdict[str, int], "defaultdict, which cannot be encoded"),
        (bytearray, "bytearray, which cannot be encoded"),
        (frozenset[str], "use a sorted tuple"),
        (Tree, "nests without bound"),
        (Checked, "__post_init__"),
        (Sparse, "may be UNSET"),
        (enum.Flag("Bits", "A B"), "the Flag Bits"),
        (make_dataclass("Loose", [], eq=False), "compared by its address"),
        (make_dataclass("Lazy", [], namespace={"x": cached_property(id)}), "cached_property"),
        (tuple[make_dataclass("A", []), make_dataclass("A", [])], "a second class named A"),
        (list[int] | tuple[str], "msgspec refuses"),
        (Context, "use `self.context`"),
        ("Later", "define that in the module, above"),
    ],
)
def test_an_unsafe_type_is_refused_in_state_and_in_calls(annotation, reason):
    with pytest.raises(ConfigError, match=re.escape(reason)):
        holding(annotation, None)
    with pytest.raises(ConfigError, match=rf"Echo\.echo: .*{re.escape(reason)}"):
        echoing(annotation)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("x: int", "App.x: it needs a default"),
        ("x: int = None", "App.x: its default must be int"),
        ("x: dict[str, int] = defaultdict(int)", "type defaultdict"),
        ("LIMIT: int = 3", "App.LIMIT: a constant's annotation needs Final"),
        ("x = 0", "App.x: state needs an annotation"),
        ("_cache = {}", "state needs an annotation"),
        ("context: int = 0", "Fides uses this name"),
        ("_context: int = 0", "Fides uses this name"),
        ("@command\ndef close(self) -> None: ...", "App.close: Fides uses this name"),
        ("def snapshot(self): ...", "Fides uses this name"),
        ("@cached_property\ndef x(self): ...", "use a property"),
        ("@command\ndef f(self, x) -> None: ...", "App.f: `x` needs an annotation"),
        ("@command\ndef f(self): ...", "its result needs an annotation"),
        ("@command\ndef f() -> None: ...", "needs `self`"),
        ("@command\ndef f(self, *x: int) -> None: ...", "any number of arguments"),
        ("@command\ndef f(self, x: int = None) -> None: ...", "the default of `x`"),
        ("@command\ndef f(self, x: list[set[str]]) -> None: ...", "a set, whose order differs"),
        ("@command\nasync def f(self) -> None: ...", "not async"),
        ("@query\ndef f(self) -> list[int]: yield", "a generator"),
        ("@command\ndef _f(self) -> None: ...", "underscore"),
        ("@query\n@command\ndef f(self) -> None: ...", "once"),
        ("@query\n@property\ndef f(self) -> None: ...", "plain method"),
        ("@property\n@query\ndef f(self) -> None: ...", "plain method"),
        ("@staticmethod\n@query\ndef f(x: int) -> None: ...", "plain method"),
        ("@cache\n@query\ndef f(self) -> None: ...", "plain method"),
    ],
)
def test_an_unsafe_class_is_refused_when_it_is_defined(body, reason):
    source = "class App(Replicated):\n " + body.replace("\n", "\n ")
    with pytest.raises(ConfigError, match=re.escape(reason)):
        exec(source, globals() | {"cache": cache, "query": query})


class Base(Replicated):
    @dataclass
    class Entry:
        size: int

    LIMIT = 3
    MOST: Final[int] = 4
    unit: ClassVar[str] = "kg"
    step: Final = 1
    entries: "list[Entry]" = field(default_factory=list)
    _calls: int = 0

    def __init__(self):
        self.entries.append(self.Entry(0))

    @property
    def calls(self):
        return self._calls

    @calls.setter
    def calls(self, count):
        self._calls = count

    @command
    def add(self, entry: "Entry") -> int:
        self.entries.append(entry)
        self.calls += self.step
        return len(self.entries)


def test_constants_helpers_nested_classes_and_inheritance_work():
    class Derived(Base):
        _calls = 10

        @command
        def add(self, entry: Base.Entry) -> int:
            return -super().add(entry)

    derived = Derived()
    assert call(derived, "add", Base.Entry(5)) == -2
    assert vars(restored(derived)) == {"entries": [Base.Entry(0), Base.Entry(5)], "_calls": 11}
    with pytest.raises(ConfigError, match="needs the decorator too"):
        type("Forgetful", (Base,), {"add": lambda self, entry: 0})


Alias = Base


def test_an_app_is_loaded_by_its_own_name_and_a_refused_one_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert find_app(f"{__name__}:Base", "disk", []) is Base
    with pytest.raises(ConfigError, match="as Base: give it by that name"):
        find_app(f"{__name__}:Alias", "disk", [])
    with pytest.raises(ConfigError, match="use a subclass"):
        find_app("fides_bft:Replicated", "disk", [])
    (tmp_path / "unsound.py").write_text("import fides_bft\nclass A(fides_bft.Replicated): x = 0")
    with pytest.raises(ConfigError, match=r"unsound:A: A\.x: state needs an annotation.*ClassVar$"):
        find_app("unsound:A", "disk", [tmp_path])
