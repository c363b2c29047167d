"""Scenario files: plain data under the scalar rules of YAML 1.2."""

import re
from itertools import pairwise
from typing import Any

import yaml

from todg_jax.files import limits
from todg_jax.files.decoding import decode, read_bytes
from todg_jax.files.text import FilePath, fault, reading, shorten

_TAG = "tag:yaml.org,2002:"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
# In PyYAML's YAML 1.1, `1e3` is text, `010` is eight and `no` is false. These are 1.2's.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?i:inf))",
    "merge": r"<<",
}
_TAGS = {_TAG + name for name in (*_SCALARS, "str", "seq", "map")}
_COMMA_NUMBER = re.compile(r"[-+]?[0-9.]+(,[0-9]+)+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
# Western text hardly has three accented letters in a row, but Cyrillic read as Windows-1252 does.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|\ufffd")
# Text copied from a web page has no-break spaces where YAML needs plain ones.
_NO_BREAK_SPACING = re.compile(r"(?:^|(?<=[:,-]))[ \xa0]+|(?<=\S)\xa0+(?=#|$)", re.MULTILINE)
# No option needs more digits, and Python refuses to convert some thousands of them.
_LONGEST_INTEGER = 100
_COMMA_REMEDY = "write decimals with a point, and put a space after a comma between values"


def read_yaml(path: FilePath) -> dict[Any, Any]:
    """Read a YAML mapping. `1e3` is a number, `010` is ten, and `on`, `no` and `1:30` are text."""
    with reading(path):
        text, guessed_encoding = decode(read_bytes(path, limits.MAX_YAML_BYTES))
        return _parse(text, guessed_encoding)


def _parse(text: str, guessed_encoding: bool) -> dict[Any, Any]:
    """Parse the text, and word PyYAML's errors as those of the other readers."""
    text = _NO_BREAK_SPACING.sub(lambda spaces: " " * len(spaces[0]), text)
    try:
        content = _Loader(text, guessed_encoding).get_single_data()
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise fault(f"the character {text[error.position]!r} is not allowed", line) from None
    except yaml.MarkedYAMLError as error:
        raise _explain(error, text) from None
    if not isinstance(content, dict):
        raise fault("holds no 'key: value' lines at its top level", 1)
    return content


def _explain(error: yaml.MarkedYAMLError, text: str) -> ValueError:
    """Make the error for a fault that PyYAML or `_Loader` has found in the text."""
    cause = str(error.problem)
    mark = error.problem_mark
    if mark is None:
        return fault(cause)
    if isinstance(error, yaml.scanner.ScannerError) and text.startswith("\t", mark.index):
        cause = "a tab; YAML takes only spaces here"
    elif error.context and error.context_mark:
        cause += f" ({error.context}, from line {error.context_mark.line + 1})"
    return fault(cause, mark.line + 1)


def _refuse(node: yaml.Node | yaml.Event, cause: str) -> yaml.MarkedYAMLError:
    """Make the error for a node, in PyYAML's form, which carries the node's line."""
    mark: Any = node.start_mark
    return yaml.MarkedYAMLError(problem=cause, problem_mark=mark)


class _Loader(yaml.SafeLoader):
    """A loader that checks each node as it comes, so that nothing is built from a bad file."""

    # The inherited rules for scalars are dropped. The end of this file adds those of `_SCALARS`.
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def __init__(self, text: str, guessed_encoding: bool) -> None:
        super().__init__(text)
        self.guessed_encoding = guessed_encoding
        self.depth = 0
        # The number of values in each finished node, with its aliases written out.
        self.sizes: dict[yaml.Node, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Compose the next node, within the limit on depth, and check it."""
        event = self.peek_event()
        if self.depth == limits.MAX_YAML_DEPTH:
            raise _refuse(event, f"nested deeper than the limit of {limits.MAX_YAML_DEPTH}")
        self.depth += 1
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        if not isinstance(event, yaml.AliasEvent):
            self._check(node)
        elif node not in self.sizes:
            raise _refuse(event, f"the alias *{event.anchor} contains itself")
        return node

    def _check(self, node: yaml.Node) -> None:
        """Check a node whose children are checked already, and record its size."""
        if node.tag not in _TAGS:
            raise _refuse(node, f"the tag {node.tag.replace(_TAG, '!!')} is not plain data")
        children = []
        if isinstance(node, yaml.ScalarNode):
            _check_scalar(node, self.guessed_encoding)
        elif isinstance(node, yaml.SequenceNode):
            _check_list(node)
            children = node.value
        elif isinstance(node, yaml.MappingNode):
            self._check_mapping(node)
            children = [child for pair in node.value for child in pair]
        self.sizes[node] = 1 + sum(self.sizes[child] for child in children)
        if self.sizes[node] > limits.MAX_YAML_VALUES:
            raise _refuse(node, f"aliases expand past the limit of {limits.MAX_YAML_VALUES:,}")

    def _check_mapping(self, node: yaml.MappingNode) -> None:
        """Refuse a decimal comma, a key that is no name, and a repeated key."""
        # In {low: 0,5}, YAML sees the value 0 and then a key 5 that has no value.
        for (_, value), (key, rest) in pairwise(node.value):
            if _joined_by_comma(value, key) and rest.value == "":
                raise _refuse(key, f"'{value.value},{key.value}' is split in two; {_COMMA_REMEDY}")
        lines: dict[object, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refuse(key, "a key must be a name, not a list or a mapping")
            name = key.value
            if key.tag != _TAG + "merge":
                name = self.construct_object(key)  # 10 and 010 are one key.
            if name in lines:
                raise _refuse(key, f"the key {name!r} is already on line {lines[name]}")
            lines[name] = key.start_mark.line + 1


def _check_scalar(node: yaml.ScalarNode, guessed_encoding: bool) -> None:
    """Refuse a value that would be read as something other than what was meant."""
    text = shorten(node.value)
    kind = node.tag.removeprefix(_TAG)
    if guessed_encoding and _NOT_WESTERN.search(node.value):
        raise _refuse(node, f"{text!r} is in an unknown code page; save the file as UTF-8")
    if kind in _SCALARS and not re.fullmatch(_SCALARS[kind], node.value):
        raise _refuse(node, f"{text!r} is not a valid {kind}")
    if kind == "int" and len(node.value) > _LONGEST_INTEGER:
        raise _refuse(node, f"{text!r} is too long for a number")
    # A value in quotation marks has a style, and is meant as text.
    if node.style is None and _COMMA_NUMBER.fullmatch(node.value):
        raise _refuse(node, f"{text!r} has a comma; write a number as 1234.5 or a list as [1, 2]")
    if node.style is None and node.value.lower() == ".nan":
        raise _refuse(node, f"{text!r} is not a number")


def _check_list(node: yaml.SequenceNode) -> None:
    """Refuse [0,5, 1,5], whose spacing says two numbers where YAML sees four."""
    pairs = [(a, b) for a, b in pairwise(node.value) if a.end_mark.line == b.start_mark.line]
    joined = [(a, b) for a, b in pairs if _joined_by_comma(a, b) and b.tag == _TAG + "int"]
    if joined and any(b.start_mark.index > a.end_mark.index + 1 for a, b in pairs):
        first, second = joined[0]
        raise _refuse(first, f"'{first.value},{second.value}' may be one number; {_COMMA_REMEDY}")


def _joined_by_comma(first: yaml.Node, second: yaml.Node) -> bool:
    """Tell whether two numbers have only a comma between them."""
    numbers = {first.tag, second.tag} <= {_TAG + "int", _TAG + "float"}
    return numbers and second.start_mark.index == first.end_mark.index + 1


for _name, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(_TAG + _name, re.compile(rf"(?:{_pattern})\Z"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))
