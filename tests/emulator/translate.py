"""PTX to C++, an instruction at a time. An instruction that is not known here raises.

Every register is a 64-bit word; ``as<T>`` and ``word`` in runtime.hpp move between words and types.
"""

import re

TYPES = {"f32": "float", "f64": "double", "pred": "bool"} | {
    f"{kind}{bits}": f"{'' if kind == 's' else 'u'}int{bits}_t"
    for kind in "sub"
    for bits in (8, 16, 32, 64)
}
SPECIAL = {
    "%tid.x": "thread_x",
    "%ctaid.x": "block_x",
    "%ctaid.y": "block_y",
    "%nctaid.x": "grid_x",
}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
EXPRESSIONS = {
    "abs": "std::abs({0})",
    "add": "{0} + {1}",
    "and": "{0} & {1}",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
    "cvt.rni": "std::nearbyint({0})",
    "cvta": "{0}",
    "div": "{0} / {1}",
    "fma": "std::fma({0}, {1}, {2})",
    "mad.lo": "{0} * {1} + {2}",
    "max": "greater({0}, {1})",
    "min": "lesser({0}, {1})",
    "mov": "{0}",
    "mul": "{0} * {1}",
    "mul.lo": "{0} * {1}",
    "neg": "-{0}",
    "not": "~{0}",
    "or": "{0} | {1}",
    "popc": "__builtin_popcountll({0})",
    "rcp": "1 / {0}",
    "rem": "{0} % {1}",
    "rsqrt": "1 / std::sqrt({0})",
    "shl": "shift_left({0}, {1})",
    "shr": "shift_right({0}, {1})",
    "sqrt": "std::sqrt({0})",
    "sub": "{0} - {1}",
    "xor": "{0} ^ {1}",
}
WITHOUT_EFFECT = {"rn", "rzi", "approx", "ftz", "to", "global", "uni"}


def translate(ptx):
    """The C++ source, and each kernel's parameter widths in bits."""
    ptx = re.sub(r"//.*", "", ptx)
    declared = re.findall(r"\.shared \.align (\d+) \.[a-z](\d+) ([\w$]+)(?:\[(\d+)\])?;", ptx)
    shared = [
        (align, name, int(bits) // 8 * int(count or 1)) for align, bits, name, count in declared
    ]
    lines = ['#include "runtime.hpp"']
    lines += [f"alignas({align}) static char {name}[{size}];" for align, name, size in shared]
    poison = " ".join(f"fill_with_garbage({name}, {size});" for _, name, size in shared)
    lines.append(f'extern "C" void poison_shared() {{ {poison} }}')
    signatures = {}
    for name, parameters, body in re.findall(r"\.entry (\w+)\((.*?)\).*?\{(.*?)\n\}", ptx, re.S):
        signatures[name] = [int(bits) for bits in re.findall(r"\.param \.u(\d+)", parameters)]
        lines.append(f'extern "C" void kernel_{name}(const Word* parameters) {{')
        registers = sorted({*re.findall(r"%[a-z]+\d+", body), "%temp"})
        lines.append(f"Word {', '.join(f'{r[1:]}_ = GARBAGE' for r in registers)};")
        lines += [_statement(line.strip()) for line in body.splitlines()]
        lines.append("}")
    return "\n".join(filter(None, lines)), signatures


def _statement(line):
    if line in ("", "{", "}") or line.startswith((".reg", ".shared", ".pragma")):
        return ""
    if line.endswith(":"):
        return f"{line.strip('$')};"
    negate, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+)\s+)?([\w.]+)\s*(.*);", line).groups()
    operands = [x.strip() for x in re.findall(r"\s*(\{.*?\}|[^,]+)", rest)]
    code = _instruction(opcode, operands)
    return f"if ({negate}{_word(guard)}) {{ {code} }}" if guard else code


def _word(operand):
    if operand in SPECIAL:
        return SPECIAL[operand]
    if operand.startswith("%"):
        return f"{operand[1:]}_"
    if operand.startswith(("0d", "0f")):
        return f"0x{operand[2:]}ULL"
    return f"Word({operand})"


def _instruction(opcode, operands):
    name, *modifiers = opcode.split(".")
    kinds = [m for m in modifiers if m in TYPES]
    form = ".".join([name] + [m for m in modifiers if m not in TYPES and m not in WITHOUT_EFFECT])
    if form in ("ret", "bra", "bar.sync", "bar.warp.sync"):
        assert form != "bar.warp.sync" or operands == ["-1"], "only whole warps are supported"
        jump = f"goto {''.join(operands).strip('$')};"
        return {"ret": "return;", "bra": jump, "bar.sync": "sync_block();"}.get(
            form, "sync_warp();"
        )
    if not kinds:
        raise NotImplementedError(f"unknown PTX instruction {opcode}")
    kind = TYPES[kinds[-1]]
    if name in ("ld", "st", "atom"):
        return _memory(form, kind, operands)
    if name == "mov" and "{" in "".join(operands):
        return _pack(*operands)
    flush = "flush" if "ftz" in modifiers and kind == "float" else ""
    sources = [f"{flush}(as<{kind}>({_word(x)}))" for x in operands[1:]]
    if form == "shfl.sync.up":
        value, valid = map(_word, operands[0].split("|"))
        own, step = sources[:2]
        return f"{valid} = thread_x % 32 >= {step}; {value} = shuffle_up({own}, {step});"
    return f"{_word(operands[0])} = {_value(opcode, form, kinds, sources, operands)};"


def _value(opcode, form, kinds, sources, operands):
    kind = TYPES[kinds[-1]]
    if form.startswith("setp.") and form[5:7] in COMPARISONS and form[7:] in ("", "u"):
        unordered = f"({sources[0]} != {sources[0]} || {sources[1]} != {sources[1]})"
        test = f"({sources[0]} {COMPARISONS[form[5:7]]} {sources[1]})"
        return f"{unordered} || {test}" if form[7:] else f"!{unordered} && {test}"
    if form == "selp":
        return f"word({_word(operands[3])} ? {sources[0]} : {sources[1]})"
    if form == "cvt":
        return f"word({TYPES[kinds[0]]}({sources[0]}))"
    if form == "mul.wide":
        return f"Word({sources[0]}) * Word({sources[1]})"
    if form == "match.any.sync":
        return f"match_any({sources[0]})"
    if form == "not" and kind == "bool":
        return f"!{sources[0]}"
    if form not in EXPRESSIONS:
        raise NotImplementedError(f"unknown PTX instruction {opcode}")
    return f"word({kind}({EXPRESSIONS[form].format(*sources)}))"


def _pack(target, source):
    if source.startswith("{"):
        low, high = map(_word, re.findall(r"%\w+", source))
        return f"{_word(target)} = uint32_t({low}) | {high} << 32;"
    low, high = map(_word, re.findall(r"%\w+", target))
    return f"{low} = uint32_t({_word(source)}); {high} = {_word(source)} >> 32;"


def _memory(form, kind, operands):
    base, _, offset = operands[0 if form.startswith("st") else 1].strip("[]").partition("+")
    if form == "ld.param":
        return f"{_word(operands[0])} = word(as<{kind}>(parameters[{base.rsplit('_', 1)[1]}]));"
    address = f"{_word(base)} + {offset or 0}"
    if form == "atom.shared.add":
        return f"{_word(operands[0])} = atomic_add<{kind}>({address}, {_word(operands[2])});"
    if not re.fullmatch(r"(ld|st)(\.shared)?(\.v[24])?", form):
        raise NotImplementedError(f"unknown PTX instruction {form}")
    loading = form.startswith("ld")
    registers = [_word(x.strip()) for x in operands[0 if loading else 1].strip("{}").split(",")]
    size = f"{len(registers)} * sizeof({kind})"
    code = f"Word at = aligned({address}, {size});"
    if ".shared" not in form:
        code += f" COUNT_ACCESS(at, {size});"
    for k, register in enumerate(registers):
        cell = f"(({kind}*)at)[{k}]"
        code += f" {register} = word({cell});" if loading else f" {cell} = as<{kind}>({register});"
    return f"{{ {code} }}"
