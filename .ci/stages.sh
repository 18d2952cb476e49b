# The stages of .ci/run. Each runs in a subshell that starts in the checkout.

new_environment() {
  python3 -m venv --clear "$work/$1"
  use_environment "$1"
}

use_environment() { . "$work/$1/bin/activate"; }

core_versions() { pip freeze | grep -iE '^(numpy|scipy|llvmlite)==' | xargs; }

# Away from the checkout, and with no compiler in reach.
run_quickstart() {
  cp "$root/examples/quickstart.py" "$VIRTUAL_ENV"
  (cd "$VIRTUAL_ENV" && PATH="$VIRTUAL_ENV/bin" python quickstart.py)
}

# run_host NAME CMAKE_OPTION
run_host() {
  cmake --fresh --log-level=WARNING -S "$root/examples/host" -B "$work/$1" "$2" \
    -DCMAKE_CXX_FLAGS="-Wall -Wextra -Werror"
  cmake --build "$work/$1" -- --quiet
  "$work/$1/host"
}

# run_cpp_tests NAME [CMAKE_OPTION...], at each vector width that the machine has
run_cpp_tests() {
  cmake --log-level=WARNING -S "$root" -B "$work/$1" -DNLIDENT_TESTS=ON -DNLIDENT_WERROR=ON "${@:2}"
  cmake --build "$work/$1" -- --quiet
  ctest --test-dir "$work/$1" --output-on-failure --no-tests=error
}

stage_readme() {
  new_environment readme
  pip install ".[test]"
  core_versions
  python -m pytest -n 2
}

# After `readme`, as mypy needs the packages that are imported.
stage_lint() {
  use_environment readme
  python .ci/requirements.py lint | pip install -r /dev/stdin
  ruff check --no-cache .
  ruff format --no-cache --check .
  mypy --cache-dir "$work/mypy"
  lint-imports --no-cache
  git ls-files '*.cpp' '*.hpp' '*.h' | xargs clang-format --dry-run --Werror
}

# After `readme`, which has tested the widest.
stage_widths() {
  use_environment readme
  widest=$(python -c 'from nlident import _core; print(_core.vector_width())')
  for ((width = 2; width < widest; width *= 2)); do
    echo "vector width $width"
    NLIDENT_VECTOR_WIDTH=$width python -m pytest -n 2 -m kernels
  done
}

# After `readme`, whose versions Numba may have held back. It changes that environment.
stage_newest() {
  use_environment readme
  tested=$(core_versions)
  pip uninstall --yes numba
  pip install --upgrade numpy scipy llvmlite
  if [ "$(core_versions)" = "$tested" ]; then
    echo "the README's command has tested the newest: $tested"
  else
    core_versions
    python -m pytest -n 2
  fi
}

# Installs the last commit. Its build is not optimised, to save time.
stage_git() {
  new_environment git
  SKBUILD_CMAKE_BUILD_TYPE=None pip install "git+file://$root"
  run_quickstart
}

stage_wheel() {
  rm -rf "$work/dist"
  python -m build --quiet --outdir "$work/dist" # the sdist, and from that the wheel
  python .ci/contents.py "$work"/dist/*.tar.gz "$work"/dist/*.whl
  new_environment wheel
  pip install "$work"/dist/*.whl
  run_quickstart
  cd "$work"
  test -f "$(python -c 'import nlident; print(nlident.get_include())')/nlident/model.h"
  run_host wheel-host -Dnlident_DIR="$(python -c 'import nlident; print(nlident.get_cmake_dir())')"
}

# After `wheel`. auditwheel gives it the oldest manylinux tag that this system's libraries allow,
# and fails if there is none.
stage_manylinux() {
  rm -rf "$work/repaired"
  new_environment auditwheel
  pip install "auditwheel>=6.4" patchelf
  auditwheel repair --wheel-dir "$work/repaired" "$work"/dist/*.whl
  auditwheel show "$work"/repaired/*manylinux*.whl
  new_environment manylinux
  pip install "$work"/repaired/*manylinux*.whl
  run_quickstart
}

# After `wheel`. The optional test packages are left out, as they need newer versions.
stage_oldest() {
  new_environment oldest
  pip install --no-deps "$work"/dist/*.whl
  python .ci/requirements.py oldest | pip install -r /dev/stdin pytest pytest-xdist hypothesis pandas mpmath
  core_versions
  python -m pytest -n 2
}

stage_sanitizers() {
  run_cpp_tests sanitizers -DNLIDENT_SANITIZE=ON \
    -DCMAKE_BUILD_TYPE=Debug -DCMAKE_CXX_FLAGS_DEBUG="-O1 -g1"
}

stage_cmake() {
  run_cpp_tests cmake
  rm -rf "$work/prefix" "$work/moved"
  cmake --install "$work/cmake" --prefix "$work/prefix" >/dev/null
  mv "$work/prefix" "$work/moved" # it must hold no absolute path
  run_host cmake-host -DCMAKE_PREFIX_PATH="$work/moved"
}
