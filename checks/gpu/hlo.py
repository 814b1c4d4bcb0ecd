"""Read optimised HLO: its loops, and the kernels that one pass of each launches."""

import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)")
_SHAPE = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_CALLED = re.compile(r"(?:calls|body|condition|to_apply|\w+_computations?)=(\{[^}]*\}|%[\w.-]+)")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_CONTROL = {"while", "conditional", "call"}
_RESHAPING = _FREE | {"broadcast", "slice", "reshape", "complex", "real", "imag", "bitcast-convert"}
_COLLECTIVES = ("all-", "collective-", "reduce-scatter", "send", "recv", "infeed", "outfeed")


class Instruction(NamedTuple):
    name: str
    shapes: list[tuple[int, int]]
    kind: str
    rest: str

    @property
    def size(self):
        return max((size for size, _ in self.shapes), default=0)

    @property
    def bytes(self):
        return sum(size * width for size, width in self.shapes)

    @property
    def called(self):
        return re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(self.rest)))

    @property
    def leaves_the_device(self):
        return self.kind.startswith(_COLLECTIVES) or (
            self.kind == "custom-call" and "callback" in self.rest.partition("metadata")[0]
        )


class Module:
    def __init__(self, text):
        self.computations, current = {}, []
        for line in text.splitlines():
            if start := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
                current = self.computations[start[1]] = []
            elif found := _INSTRUCTION.match(line):
                shapes = [
                    (math.prod(map(int, filter(None, dims.split(",")))), int(bits or 8) // 8)
                    for bits, dims in _SHAPE.findall(found[2])
                ]
                current.append(Instruction(found[1], shapes, found[3], found[4]))
        self.by_name = {x.name: x for each in self.computations.values() for x in each}
        self.loops = [x for x in self.by_name.values() if x.kind == "while"]

    def inside(self, instruction, kernels_too=True):
        for name in instruction.called:
            for each in self.computations[name]:
                yield each
                if kernels_too or each.kind in _CONTROL:
                    yield from self.inside(each, kernels_too)

    def time_loops(self):
        """The innermost loops that draw random numbers."""
        drawing = [x for x in self.loops if any(y.kind == "xor" for y in self.inside(x))]
        return [x for x in drawing if not any(y in drawing for y in self.inside(x, False))]

    def operands(self, instruction):
        listed = instruction.rest.partition(")")[0]
        return [self.by_name[name] for name in re.findall(r"%([\w.-]+)", listed)]

    def kernels(self, loop, paths):
        """Those of one pass that read or write an entry for each path."""
        return [
            x
            for x in self.inside(loop, False)
            if x.kind not in _FREE | _CONTROL
            and any(y.size >= paths for y in (x, *self.operands(x)))
        ]

    def tiny_kernels(self, loop):
        """How many of one pass have under a hundredth of the work of its widest."""
        small = self.width(loop) / 100
        launched = (x for x in self.inside(loop, False) if x.kind not in _FREE | _CONTROL)
        return sum(all(y.size < small for y in (x, *self.operands(x))) for x in launched)

    def loops_in(self, loop):
        """How many there are in a pass, with itself."""
        return 1 + sum(x.kind == "while" for x in self.inside(loop, False))

    def bytes_moved(self, kernel):
        return kernel.bytes + sum(x.bytes for x in self.operands(kernel))

    def operations(self, kernel, paths):
        return sum(
            x.size for x in self.inside(kernel) if x.kind not in _RESHAPING and x.size >= paths
        )

    def width(self, loop):
        """The most values that a kernel of one pass writes to an array."""
        return max(x.size for x in self.inside(loop, False) if x.kind == "fusion")

    def waits(self, loop):
        """How often a pass asks the host: for its own test, and for each branch and loop in it."""
        control = [loop, *(x for x in self.inside(loop, False) if x.kind in _CONTROL - {"call"})]
        return sum("known_trip_count" not in x.rest for x in control)


def rough_products(stablehlo):
    """How many matrix products a GPU would be free to do in TF32."""
    products = (line for line in stablehlo.splitlines() if "stablehlo.dot_general" in line)
    return sum("xf32>" in line and "[HIGHEST, HIGHEST]" not in line for line in products)
