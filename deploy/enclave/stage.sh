#!/bin/sh
# Puts the enclave's code and its libraries, and nothing else of Fides, in a new folder.
# Every image is built from it. Usage: deploy/enclave/stage.sh FOLDER [PLATFORM]
# Without PLATFORM it takes every back end. PYTHON must be the interpreter that the image will run.
set -eu

folder=${1:?usage: stage.sh FOLDER [PLATFORM]}
case ${2-all} in
    sgx | nitro) backends="device $2" ;;
    tdx | snp) backends="device tsm $2" ;;
    all) backends="device tsm sgx nitro tdx snp software" ;;
    *) echo "stage.sh: there is no platform '$2': use sgx, nitro, tdx or snp" >&2 && exit 2 ;;
esac
clone=$(dirname "$0")/../..
mkdir "$folder"
"${PYTHON:-python3}" -m pip install --quiet --no-compile --only-binary :all: \
    --target "$folder" --constraint "$clone/constraints.txt" blake3 msgspec pynacl

from=$clone/src/fides_bft
to=$folder/fides_bft
mkdir -p "$to/base" "$to/limits" "$to/enclave/backends"
for module in base/codec base/crypto base/framing limits/enclave; do
    cp "$from/$module.py" "$to/$module.py"
done
cp "$from"/enclave/*.py "$to/enclave"
for module in __init__ $backends; do
    cp "$from/enclave/backends/$module.py" "$to/enclave/backends"
done
# The public API and its errors grow with each release, and the enclave needs only these three.
touch "$to/__init__.py" "$to/base/__init__.py" "$to/limits/__init__.py"
awk '/^[^ ]/ { keep = /^class (FidesError|ProtocolError|EnclaveRefused)\(/ } keep && NF' \
    "$from/errors.py" > "$to/errors.py"

# These differ from one builder to the next, and would change the measurement.
find "$folder" -name __pycache__ -prune -exec rm -r {} +
rm -rf "$folder/bin" "$folder"/*.dist-info/RECORD
find "$folder" -exec touch -h -d 2000-01-01T00:00:00Z {} +
