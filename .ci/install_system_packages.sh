#!/bin/bash
# install_system_packages.sh PACKAGE...: install those of these Debian packages that are missing, or say how to.
set -euo pipefail

if ! command -v dpkg-query >/dev/null; then
    echo "Not Debian or Ubuntu: make sure that this system has the equivalents of: $*" >&2
    exit 0
fi
missing=()
for package in "$@"; do
    dpkg-query --show --showformat='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
if [ "$(id -u)" != 0 ]; then
    as_root=(sudo --non-interactive)
    if ! "${as_root[@]}" true 2>/dev/null; then
        echo "System packages are missing. Run this, then try again: sudo apt-get install ${missing[*]}" >&2
        exit 2
    fi
fi
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
