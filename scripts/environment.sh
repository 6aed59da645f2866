# Sourced by the other scripts. `environment NAME REQUIREMENT...` makes the virtual environment
# NAME in the repository, installs into it unless nothing has changed, and puts it on the PATH.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

environment() {
    local home="$root/$1" python="${PYTHON:-python3}" wanted
    shift
    wanted="$python $root $* $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$home/installed" 2>/dev/null)" != "$wanted" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "powers-jax needs Python 3.11 or newer; name one with PYTHON=..." >&2
            exit 1
        fi
        echo "Installing into $home" >&2
        "$python" -m venv --clear "$home"
        "$home/bin/python" -m pip install --quiet --disable-pip-version-check uv
        # uv is many times faster, but only pip reads pip's settings, such as a private index.
        (cd "$root" && { "$home/bin/uv" pip install --quiet --compile-bytecode -p "$home" "$@" ||
            "$home/bin/python" -m pip install --quiet "$@"; })
        echo "$wanted" >"$home/installed"
    fi
    PATH="$home/bin:$PATH"
}
