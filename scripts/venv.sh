# Sourced by the other scripts. `prepare EXTRAS` sets up .venv and points $python at it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python="$root/.venv/bin/python"

find_python() {
  for candidate in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11 python; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "error: todg-jax needs Python 3.11 or later; install it, or set PYTHON to its path" >&2
  return 1
}

# Prints the extra for this machine's NVIDIA cards, or nothing. JAX has CUDA only on Linux.
gpu_extra() {
  local cards extra
  [[ $(uname) == Linux && ${JAX_PLATFORMS:-} != cpu && -n ${CUDA_VISIBLE_DEVICES-all} ]] || return 0
  cards=$(nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null) ||
    return 0
  # JAX cannot have both plugins, so one that is installed stays.
  for extra in cuda12 cuda13; do
    if compgen -G "$root/.venv/lib/*/site-packages/jax_${extra}_plugin" >/dev/null; then
      echo "$extra"
      return
    fi
  done
  # CUDA 13 needs driver 580 and compute capability 7.5, and CUDA 12 needs driver 525.
  awk -F, 'NF == 2 { driver = $1 + 0; if ($2 + 0 < 7.5) old = 1 }
    END { if (driver >= 580 && !old) print "cuda13"; else if (driver >= 525) print "cuda12" }
  ' <<<"$cards"
}

prepare() {
  local stamp="$root/.venv/installed" extra base stale=
  if ! "$python" -c 'import pip' 2>/dev/null; then
    base=$(find_python)
    "$base" -m venv --clear "$root/.venv"
  fi
  for extra in base ${1//,/ }; do
    cmp -s "$root/pyproject.toml" "$stamp-$extra" || stale=yes
  done
  if [ -n "$stale" ]; then
    echo "Installing todg-jax into $root/.venv" >&2
    "$python" -m pip install --quiet --editable "$root${1:+[$1]}" >&2
    for extra in base ${1//,/ }; do cp "$root/pyproject.toml" "$stamp-$extra"; done
  fi
}

# XLA's GPU compiler runs without a GPU. It is kept apart, since JAX warns of it on such machines.
prepare_gpu_compiler() {
  local version
  "$python" -m pip list 2>/dev/null | grep '^jax-cuda.*-pjrt' >/dev/null && return
  version=$("$python" -c 'from importlib.metadata import version; print(version("jaxlib"))')
  export GPU_COMPILER="$root/.venv/gpu-compiler-$version"
  if [ ! -e "$GPU_COMPILER/installed" ]; then
    "$python" -m pip install --quiet --no-deps --upgrade --target "$GPU_COMPILER" \
      "jax-cuda12-plugin==$version" "jax-cuda12-pjrt==$version" nvidia-cuda-nvcc-cu12 >&2
    touch "$GPU_COMPILER/installed"
  fi
}
