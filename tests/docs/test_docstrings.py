"""Every public name, and every public method of a public class, describes its arguments."""

import ast
import dataclasses
import functools
import importlib
import inspect
import itertools
import pydoc
import re
import sys
import typing
from typing import Literal

import pytest
from torch import nn

import unfold
from unfold.core.checks import Count, FileName, Positive, checked
from unfold.core.errors import SettingError

MAIN = """
    BPDecoder BlockFormat ConvolutionalCode Depth LDPCCode NRCode Observation ResourceGrid TurboReceiver build
    receiver_for use_backend coding.BCJRDecoder modulation.QAM standards.nr.Slot
    channels.DopplerChannel channels.MeasuredChannel channels.SparseChannel channels.UWBChannel
    channels.UnderwaterChannel links.AWGNLink links.OFDMLink links.PacketLink links.SingleCarrierLink
    links.UnderwaterLink priors.ChannelStatistics priors.GaussianMixturePrior
    equalizers.EPEqualizer equalizers.GAMPEqualizer
""".split()  # noqa: SIM905


def is_ours(thing):
    return thing.__module__.partition(".")[0] in ("unfold", __name__.partition(".")[0])


def exported(module):
    for name in getattr(module, "__all__", ()):
        thing = getattr(module, name)
        yield from exported(thing) if inspect.ismodule(thing) else [(f"{module.__name__}.{name}", thing)]


def public_names():
    """Each public object once, under the first name that leads to it."""
    found = {}
    for module in ("unfold", *(f"unfold.{each}" for each in (*unfold._PACKAGES, "standards.nr", "kernels"))):
        for name, thing in exported(importlib.import_module(module)):
            found.setdefault(id(thing) if is_definition(thing) else name, (name, thing))
    return dict(found.values())


def is_definition(thing):
    """Whether it can carry a docstring, as a type alias or a constant cannot."""
    return typing.get_origin(thing) is None and (
        inspect.isclass(thing) or inspect.isroutine(inspect.unwrap(thing))
    )


def public_methods(kind):
    """The methods and properties that a class has from this package, as (the class that defines it, name)."""
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), None)
        if owner is not None and is_ours(owner) and not name.startswith("_"):
            member = vars(owner)[name]
            if inspect.isroutine(member) or isinstance(member, property | functools.cached_property):
                yield owner, name


def section(doc, title):
    """The lines of a Google-style section, with their indentation."""
    lines = doc.splitlines()
    rest = lines[lines.index(f"{title}:") + 1 :] if f"{title}:" in lines else []
    return list(itertools.takewhile(lambda line: not line or line.startswith(" "), rest))


def entries(doc, title):
    """A section's names with their descriptions. A line that is no entry is given whole, as a name."""
    found = {}
    for entry in re.split(r"\n(?= {1,4}\S)", "\n".join(section(doc, title))):
        if match := re.fullmatch(r"\*{0,2}(\w+)(?: \([^\n]*?\))?:(.*)", entry.strip(), re.S):
            found[match[1]] = match[2].strip()
        elif entry.strip():
            found[entry.strip()] = ""
    return found


def arguments(function, bound=False):
    return list(inspect.signature(function).parameters)[bound:]


def argument_faults(doc, names, elsewhere=()):
    listed = entries(doc, "Args")
    missing = [name for name in names if not (listed.get(name) or name in elsewhere or name.startswith("_"))]
    return [f"`{name}` is not described" for name in missing] + [
        f"Args names `{name}`, which is no argument" for name in listed if name not in names
    ]


def class_faults(kind):
    doc = inspect.cleandoc(vars(kind).get("__doc__") or "")
    if not doc or doc.startswith(f"{kind.__name__}("):  # a record without one gets its signature
        return ["has no docstring"]
    if dataclasses.is_dataclass(kind) or issubclass(kind, tuple):
        fields = [name for name, text in entries(doc, "Attributes").items() if text]
        return argument_faults(doc, arguments(kind), fields)
    made_here = inspect.isfunction(kind.__init__) and is_ours(kind.__init__)
    return argument_faults(doc, arguments(kind.__init__, bound=True) if made_here else [])


def function_faults(function):
    doc = inspect.getdoc(function)
    return argument_faults(doc, arguments(function)) if doc else ["has no docstring"]


def method_faults(owner, name):
    """A method may inherit its docstring, and may name an argument in backticks in place of listing it."""
    member, method = vars(owner)[name], getattr(owner, name)
    doc = inspect.getdoc(method)
    if not doc or doc == inspect.getdoc(nn.Module.forward):
        return ["has no docstring"]
    if isinstance(member, property | functools.cached_property):
        return []
    names = arguments(method, bound=not isinstance(member, staticmethod | classmethod))
    listed = set(section(doc, "Args") + section(doc, "Examples"))
    prose = "\n".join(line for line in doc.splitlines() if line not in listed)
    return argument_faults(doc, names, re.findall(r"`\*{0,2}(\w+)`", prose))


def value_faults(name, value):
    """An alias or a constant is documented by a string that follows its assignment."""
    for title, module in list(sys.modules.items()):
        if title.startswith("unfold") and vars(module).get(name) is value:
            for first, second in itertools.pairwise(ast.parse(inspect.getsource(module)).body):
                assigns = re.match(rf"{name}(:| =)", ast.unparse(first))
                if assigns and isinstance(second, ast.Expr) and isinstance(second.value, ast.Constant):
                    return []
    return ["has no docstring"]


def faults(name, thing):
    if not is_definition(thing):
        return value_faults(name.rpartition(".")[2], thing)
    return class_faults(thing) if inspect.isclass(thing) else function_faults(thing)


NAMES = public_names()
METHODS = {
    f"{owner.__module__}.{owner.__name__}.{name}": (owner, name)
    for kind in NAMES.values()
    if is_definition(kind) and inspect.isclass(kind)
    for owner, name in public_methods(kind)
}


def test_the_walk_reaches_packages_and_base_classes():
    assert {"unfold.BPDecoder", "unfold.standards.nr.Slot", "unfold.kernels.Backend"} <= NAMES.keys()
    assert {
        "unfold.coding.code.Code.encode",
        "unfold.coding.code.Code.rate",
        "unfold.coding.ldpc.LDPCCode.from_file",
        "unfold.coding.ldpc.LDPCCode.circulants",
        "unfold.coding.bp.BPLayer.forward",
    } <= METHODS.keys()


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_describes_its_arguments(name):
    assert not (found := faults(name, NAMES[name])), f"{name}: {'; '.join(found)}"


@pytest.mark.parametrize("name", METHODS)
def test_a_public_method_describes_its_arguments(name):
    assert not (found := method_faults(*METHODS[name])), f"{name}: {'; '.join(found)}"


@pytest.mark.parametrize("name", MAIN)
def test_a_main_name_has_an_example(name):
    module, _, last = f"unfold.{name}".rpartition(".")
    doc = inspect.getdoc(getattr(importlib.import_module(module), last))
    assert any(line.lstrip().startswith(">>> ") for line in section(doc, "Examples")), (
        "no doctest under Examples"
    )


def test_the_checker_fails_on_a_made_up_function():
    def amplify(samples, gain, phase, *, delay=0):
        """Scale by `gain`.

        Args:
            samples: complex [frames, n], and so long a description that it
                delay: runs over to a second line.
            phase:
            offset: in cycles per sample.
        """

    assert faults("amplify", amplify) == [
        "`gain` is not described",
        "`phase` is not described",
        "`delay` is not described",
        "Args names `offset`, which is no argument",
    ]
    assert faults("nothing", lambda: None) == faults("Rule", Literal["a", "b"]) == ["has no docstring"]


def test_the_checker_fails_on_made_up_classes():
    class Amplifier(nn.Module):
        """Scales by `gain`."""

        def __init__(self, gain): ...

        def forward(self): ...

        def clip(self, samples, limit):
            """`samples` [frames, n] within a limit."""

        @property
        def power(self): ...

    @dataclasses.dataclass
    class Burst:
        """Some samples.

        Attributes:
            start: in samples.
        """

        start: int
        length: int

    @dataclasses.dataclass
    class Bare:
        start: int

    assert faults("Amplifier", Amplifier) == ["`gain` is not described"]
    assert {name: method_faults(owner, name) for owner, name in public_methods(Amplifier)} == {
        "clip": ["`limit` is not described"],
        "forward": ["has no docstring"],
        "power": ["has no docstring"],
    }
    assert faults("Burst", Burst) == ["`length` is not described"]
    assert faults("Bare", Bare) == ["has no docstring"]


def test_help_shows_no_validators():
    pages = {name: pydoc.render_doc(thing) for name, thing in NAMES.items() if is_definition(thing)}
    assert not [name for name, page in pages.items() if re.search(r"FieldInfo\(|Validator\(", page)]


def test_a_checked_function_shows_plain_types_and_still_validates():
    @checked
    def made_up(sizes: tuple[Count, ...], rate: Positive | None = None, *, path: FileName = "a"): ...

    shown = {name: each.annotation for name, each in inspect.signature(made_up).parameters.items()}
    assert (shown["sizes"], shown["rate"]) == (tuple[int, ...], float | None)
    assert "Annotated" not in str(shown["path"])
    with pytest.raises(SettingError, match="sizes: should be greater than or equal to 1"):
        made_up((0,))
