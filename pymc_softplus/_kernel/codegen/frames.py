"""A loop's opening, which lets it use a large stack frame without a helper from any library."""

_PAGE = 4096
_ARGUMENTS = "(i64 %outer, i64 %rows, ptr %table)"
# Far more than the live values of any density need, and a quarter of a Windows thread's stack
LARGEST_FRAME = 64 * _PAGE


def entry(name: str, triple: str, most_bytes: int) -> str:
    """Return the LLVM text up to the first instruction of a loop for a target."""
    if "windows" not in triple:
        probe = '"probe-stack"="inline-asm"' if triple.startswith("x86") else ""
        return f"define void @{name}{_ARGUMENTS} {probe} {{"
    # Windows commits a stack one page at a time, from the top. Its own probe is a library call, and
    # it has no inline one, so a first function touches the pages that the loop will use.
    size = _PAGE * (min(most_bytes, LARGEST_FRAME) // _PAGE + 2)
    touches = "\n".join(
        f"%p{at} = getelementptr i8, ptr %pages, i64 {at}\nstore volatile i8 0, ptr %p{at}"
        for at in range(size - _PAGE // 2, 0, -_PAGE // 2)
    )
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
