# shellcheck shell=bash
# Functions that install the programs that pmr is tested against, under target/.
# Source this file from the root of the checkout.

readonly servers=$PWD/target/servers
export PATH=$servers/bin:$PATH:/usr/sbin:/lib/systemd

refresh_apt() {
    [[ -v updated ]] || apt-get update
    updated=yes
}

apt_install() {
    refresh_apt
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

# extract_deb PACKAGE ROOT: extracts a Debian package, with the dependencies that the machine lacks,
# into the folder at the absolute path ROOT.
extract_deb() {
    local root=$2 deb
    rm -rf "$root"
    mkdir -p "$root/debs/partial"
    apt_install --download-only --reinstall -o "Dir::Cache::archives=$root/debs" "$1"
    for deb in "$root"/debs/*.deb; do
        dpkg-deb --extract "$deb" "$root"
    done
}

# unpack PACKAGE PROGRAM...: extracts a Debian package under target/, and puts a wrapper for each
# PROGRAM on the PATH. Use it for a package that would enable a service on the machine if it were
# installed.
unpack() {
    local root=$servers/$1 program libraries
    extract_deb "$1" "$root"
    mkdir -p "$servers/bin"
    libraries=$(find "$root" -name '*.so*' -printf '%h\n' | sort -u | paste -sd:)
    for program in "${@:2}"; do
        printf '#!/usr/bin/env bash\nLD_LIBRARY_PATH=%q RSYSLOG_MODDIR=%q exec %q "$@"\n' \
            "$libraries" "$(find "$root" -name imudp.so -printf '%h')" \
            "$(find "$root" -type f -executable -name "$program" -not -path "$root/etc/*" -print -quit)" \
            >"$servers/bin/$program"
        chmod +x "$servers/bin/$program"
    done
}

# from_npm PACKAGE VERSION: installs an npm package under target/. A copy that the machine already has
# is not used, because it may be another version, or a link to pmr.
from_npm() {
    local program=$1/node_modules/.bin/$1
    [[ -d $servers/$1/node_modules/$1 ]] ||
        npm install --prefix "$servers/$1" --no-audit --no-fund --no-package-lock "$1@$2"
    mkdir -p "$servers/bin"
    [[ ! -x $servers/$program ]] || ln -sf "../$program" "$servers/bin/$1"
}

# from_pypi PACKAGE: installs a Python package under target/, and creates the command
# python-with-PACKAGE, which can import it.
from_pypi() {
    [[ -d $servers/$1 ]] || PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1 \
        python3 -m pip install --quiet --target "$servers/$1" "$1"
    mkdir -p "$servers/bin"
    printf '#!/usr/bin/env bash\nPYTHONPATH=%q exec %q "$@"\n' \
        "$servers/$1" "$(python3 -c 'import sys; print(sys.executable)')" >"$servers/bin/python-with-$1"
    chmod +x "$servers/bin/python-with-$1"
}
