"""Calling C with the types that its prototypes declare. Rank-local."""

import ctypes
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_VALUES = {"void": None, "int64_t": ctypes.c_int64, "double": ctypes.c_double}
_NUMBERS = {"double": "float64", "float": "float32", "int": "intc", "char": "byte"} | {
    f"{sign}int{bits}_t": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_FUNCTION = re.compile(rf"^({'|'.join(_VALUES)})\s+(\w+)\(([^{{;]*)\)\s*\{{", re.M)
_TYPEDEF = re.compile(
    r"^typedef\s+(struct[^{;]*\{(?:[^{}]|\{[^{}]*\})*\}|\w+\b)\s*(\w+)[^;]*;", re.M
)
_MACRO = re.compile(r"^#define (\w+) +(.*)", re.M)


class Parameter(NamedTuple):
    """One parameter of a C function.

    Attributes:
        type: The name of the C type, or of the one pointed to.
        number: The type of all numbers in that type; None for a record of several kinds.
    """

    name: str
    type: str
    number: "np.dtype[Any] | None"
    pointer: bool
    constant: bool


class Prototype(NamedTuple):
    """What a C function returns and takes."""

    result: str
    parameters: list[Parameter]


def prototypes(source: str) -> dict[str, Prototype]:
    """The functions that a kernel offers, by name."""
    source = re.sub(r"/\*.*?\*/|//[^\n]*|\\\n", " ", source, flags=re.S)
    macros = dict(_MACRO.findall(source))
    numbers = {name: {kind} for name, kind in _NUMBERS.items()}
    for body, name in _TYPEDEF.findall(source):
        words = re.findall(r"\w+", body)
        numbers[name] = {kind for word in words for kind in numbers.get(word, ())}

    def parameter(text: str) -> Parameter:
        words = re.findall(r"\w+", re.sub(r"\[[^]]*]|\b(const|restrict)\b", "", text))
        pointer = "*" in text or "[" in text
        if len(words) != 2 or words[0] not in (numbers if pointer else _VALUES):
            raise TypeError(f"Python cannot pass the C parameter '{text.strip()}'")
        kinds = numbers[words[0]]
        number = np.dtype(next(iter(kinds))) if len(kinds) == 1 else None
        return Parameter(words[1], words[0], number, pointer, text.split()[0] == "const")

    found = {}
    for result, name, listed in _FUNCTION.findall(source):
        parts = ",".join(macros.get(part.strip(), part) for part in listed.split(",")).split(",")
        found[name] = Prototype(result, [parameter(x) for x in parts if x.strip() != "void"])
    return found


def record_sizes(functions: dict[str, Prototype]) -> str:
    """C text that lets `Compiled` learn the sizes of the records which the functions take."""
    records = {p.type for f in functions.values() for p in f.parameters if p.number is None}
    return "".join(f"const int64_t size_of_{name} = sizeof({name});\n" for name in sorted(records))


class Compiled:
    """The functions of a kernel, as attributes.

    A pointer takes None, or a C-contiguous array of its type, writable unless it is `const`.
    Anything else raises TypeError. The lengths of arrays are the caller's to get right.
    """

    def __init__(self, library: ctypes.CDLL, functions: dict[str, Prototype]) -> None:
        self._library, self._functions = library, functions

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name not in self._functions:
            raise AttributeError(f"the kernel has no function {name}")
        result, parameters = self._functions[name]
        function = self._library[name]
        function.restype = _VALUES[result]
        function.argtypes = [ctypes.c_void_p if p.pointer else _VALUES[p.type] for p in parameters]  # type: ignore[misc]
        converters = [self._converter(name, parameter) for parameter in parameters]

        def call(*arguments: Any) -> Any:
            if len(arguments) != len(converters):
                raise TypeError(f"{name} takes {len(converters)} arguments, not {len(arguments)}")
            return function(*[convert(x) for convert, x in zip(converters, arguments, strict=True)])

        setattr(self, name, call)
        return call

    def _converter(self, function: str, parameter: Parameter) -> Callable[[Any], Any]:
        if not parameter.pointer:
            return float if parameter.type == "double" else operator.index
        number, size = parameter.number, 0
        if number is None:
            size = ctypes.c_int64.in_dll(self._library, f"size_of_{parameter.type}").value

        def fits(dtype: "np.dtype[Any]") -> bool:
            if number is None:
                return dtype.names is not None and dtype.itemsize == size
            return bool(dtype == number or (dtype == np.bool_ and number == np.uint8))

        def address(array: Any) -> int | None:
            if array is None:
                return None
            if not isinstance(array, np.ndarray):
                fault = "is no array"
            elif array.size and not fits(array.dtype):
                fault = f"holds {array.dtype}"
            elif not array.flags.c_contiguous:
                fault = "is not C-contiguous"
            elif array.size and not (parameter.constant or array.flags.writeable):
                fault = "is read-only"
            else:
                return int(array.ctypes.data)
            raise TypeError(
                f"{function} takes an array of {parameter.type} as {parameter.name}, which {fault}"
            )

        return address
