#!/usr/bin/env bash
# Run the tests under Wine, with Windows' own Python and wheels. Arguments go to pytest.
# It needs Debian's wine, wine64 and binutils-mingw-w64-x86-64, and micromamba.
# All that it installs stays in BLOCKMVN_WINE.
set -euo pipefail
cd "$(dirname "$0")/.."
for program in wine x86_64-w64-mingw32-ld micromamba; do
  command -v "$program" >/dev/null || { echo "skipped: $program is not installed"; exit 0; }
done
home=${BLOCKMVN_WINE:-${XDG_CACHE_HOME:-$HOME/.cache}/blockmvn-wine}
python=$home/python
export WINEPREFIX=$home/prefix WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=;winedbg.exe=;ucrtbase=n,b"
trap 'wineserver -k 2>/dev/null || true' EXIT # that of this prefix alone

if [ ! -e "$home/ready" ]; then
  mkdir -p "$home"
  micromamba create -q -y -p "$python" --platform win-64 --override-channels -c conda-forge python=3.12
  rm -f "$python/DLLs/_wmi.pyd" # it calls a function that Wine 8 lacks
  # pip judges markers by this machine, so what only Windows needs is named here.
  python3 - <<'PYTHON' >"$home/requirements.txt"
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
wanted = [*project["dependencies"], *sum(project["optional-dependencies"].values(), [])]
unused = ("blockmvn", "import-linter", "mkdocs", "moto", "ruff")
print(*(x.partition(";")[0] for x in wanted if not x.startswith(unused)), sep="\n")
print("colorama", "tzdata", "moto[s3]", "flask", "flask-cors", sep="\n")
PYTHON
  python3 -m pip install --quiet --platform win_amd64 --python-version 3.12 --only-binary=:all: \
    --no-compile --target "$python/Lib/site-packages" --upgrade -r "$home/requirements.txt"
  WINEDLLOVERRIDES="mscoree,mshtml=" wine winecfg -v win10
  touch "$home/ready"
fi

# Three things in which Wine 8 is not Windows. It lacks CopyFile2. Dask waits for its clock to
# stand still between two ticks. And libraries written in Rust ask a missing DLL for random bytes.
cat >"$python/Lib/site-packages/wine.pth" <<'PYTHON'
import _winapi; del _winapi.CopyFile2
import time; time.time = staticmethod(lambda fine=time.time: fine() // 0.001 * 0.001)
PYTHON
printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$home/random.def"
x86_64-w64-mingw32-ld --shared -e 0 -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll" "$home/random.def"

# Dask keeps asking the system about itself, which would take all the time of Wine's one server.
export DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL=1h DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL=1h

windows() { echo "Z:${1//\//\\}"; }
export WINEPATH PYTHONPATH
WINEPATH="$(windows "$python");$(windows "$python/Library/bin")" PYTHONPATH=$(windows "$PWD")
# Python needs a pipe there, which a server that a test left behind would hold open.
{
  status=0
  timeout "${BLOCKMVN_SECONDS:-7200}" wine "$python/python.exe" -m pytest -q -p no:cacheprovider "$@" || status=$?
  wineserver -k || true
  exit "$status"
} </dev/null 2>&1 | cat
