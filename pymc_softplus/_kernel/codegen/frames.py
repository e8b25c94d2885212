"""A loop's opening, which lets it use a large stack frame without a helper from any library.

A stack grows through a guard page, so a frame of many pages must touch them in order, from the
top. Such a probe is usually a call of a library, and loops are linked to none. On x86, LLVM can
write the probe inline, except for Windows.
"""

_PAGE = 4096
# Far more than the live values of any density need, and a quarter of a Windows thread's stack
_LARGEST_FRAME = 64 * _PAGE
# Touched beyond the whole pages of a frame: one for the part of a page that is left, one to spare
_EXTRA_PAGES = 2
# Less than a page, so that none is skipped wherever the frame starts
_BYTES_BETWEEN_TOUCHES = _PAGE // 2
_ARGUMENTS = "(i64 %outer, i64 %rows, ptr %table)"


def function_opening(name: str, triple: str, most_bytes: int) -> str:
    """Return the LLVM text up to the first instruction of a loop whose frame has ``most_bytes``."""
    if "windows" in triple:
        return _windows_opening(name, most_bytes)
    probe = '"probe-stack"="inline-asm"' if triple.startswith("x86") else ""
    return f"define void @{name}{_ARGUMENTS} {probe} {{"


def _windows_opening(name: str, most_bytes: int) -> str:
    """Open a loop as two calls: the first touches the pages that the second, its body, will use.

    Windows commits a stack one page at a time. It also expects code with floats to link to the
    C library's ``_fltused``, which is therefore defined here.
    """
    size = _PAGE * (min(most_bytes, _LARGEST_FRAME) // _PAGE + _EXTRA_PAGES)
    lines = []
    for offset in range(size - _BYTES_BETWEEN_TOUCHES, 0, -_BYTES_BETWEEN_TOUCHES):
        lines.append(f"%p{offset} = getelementptr i8, ptr %pages, i64 {offset}")
        lines.append(f"store volatile i8 0, ptr %p{offset}")
    touches = "\n".join(lines)
    return f"""@_fltused = weak global i32 0
    define internal void @{name}_touch() noinline "no-stack-arg-probe" {{
    %pages = alloca [{size} x i8]
    {touches}
    ret void
    }}
    define void @{name}{_ARGUMENTS} {{
    call void @{name}_touch()
    call void @{name}_body{_ARGUMENTS}
    ret void
    }}
    define internal void @{name}_body{_ARGUMENTS} noinline "no-stack-arg-probe" {{"""
