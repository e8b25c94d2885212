#!/usr/bin/env bash
# Runs the tests marked `platform` on 64-bit Arm Linux under QEMU, or on Windows under Wine.
#
#     scripts/platforms.sh arm|windows [arguments for pytest]
#
# The host is x86-64 Debian with micromamba and uv on the PATH, and these packages:
#     qemu-user-static libc6-arm64-cross wine wine64 gcc-mingw-w64-x86-64
set -euo pipefail
cd "$(dirname "$0")/.."

platform=${1:?name the platform: arm or windows}
shift
home=$PWD/.platforms/$platform
python=$home/python
packages=$home/packages

# Takes conda-forge's name of a platform, and then uv's.
install() {
    micromamba create --yes --quiet --channel conda-forge --platform "$1" --prefix "$python" python=3.12
    uv pip install --quiet --target "$packages" --only-binary :all: \
        --python-version 3.12 --python-platform "$2" \
        --requirements pyproject.toml gmpy2 mpmath pytest
}

# Wine 8 lacks two things: what Python's _wmi module calls, and the random bytes that nutpie asks for.
mend_wine() {
    winecfg -v win10
    rm "$python/DLLs/_wmi.pyd"
    x86_64-w64-mingw32-gcc -shared -o "$python/bcryptprimitives.dll" -x c - -ladvapi32 <<'SOURCE'
unsigned char __stdcall SystemFunction036(void *bytes, unsigned long count);
__declspec(dllexport) int ProcessPrng(void *bytes, unsigned long long count) {
    return SystemFunction036(bytes, count);
}
SOURCE
}

# Neither has a C compiler, as many users have none.
export PYTENSOR_FLAGS=cxx=
files=$(grep -rl -e mark.platform -e BACKENDS --include "test_*.py" tests)
tests=(-m pytest -q -m platform -p no:cacheprovider $files "$@")

case $platform in
arm)
    [ -e "$home/installed" ] || install linux-aarch64 aarch64-manylinux_2_34
    touch "$home/installed"
    # On QEMU 7.2's default processor, which has SME, NumPy's own matrix products are wrong.
    export QEMU_CPU=neoverse-n1
    PYTHONPATH="$PWD:$packages" qemu-aarch64-static -L /usr/aarch64-linux-gnu "$python/bin/python" "${tests[@]}"
    ;;
windows)
    export WINEPREFIX=$home/wine WINEDLLOVERRIDES=ucrtbase=n,b WINEDEBUG=-all
    [ -e "$home/installed" ] || { install win-64 x86_64-pc-windows-msvc; mend_wine; }
    touch "$home/installed"
    # Python fails under Wine unless its standard streams are pipes.
    true | PYTHONPATH="Z:$PWD;Z:$packages" WINEPATH="Z:$python/Library/bin" \
        wine "$python/python.exe" "${tests[@]}" 2>&1 | cat
    ;;
*)
    echo "the platform must be arm or windows, but is '$platform'" >&2
    exit 2
    ;;
esac
