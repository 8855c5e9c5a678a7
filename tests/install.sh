# shellcheck shell=bash
# Installs the programs that pmr is tested against, under target/. To be sourced in the checkout's root.

readonly servers=$PWD/target/servers
export PATH=$servers/bin:$PATH:/usr/sbin:/lib/systemd

apt_install() {
    [[ -v updated ]] || apt-get update
    updated=yes
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

# unpack PACKAGE PROGRAM...: for a package that would enable a service of the machine if it were
# installed. Its files, and the libraries that the machine lacks, go under target/ instead.
unpack() {
    local root=$servers/$1 deb program libraries
    rm -rf "$root"
    mkdir -p "$root/debs/partial" "$servers/bin"
    apt_install --download-only --reinstall -o "Dir::Cache::archives=$root/debs" "$1"
    for deb in "$root"/debs/*.deb; do
        dpkg-deb --extract "$deb" "$root"
    done
    libraries=$(find "$root" -name '*.so*' -printf '%h\n' | sort -u | paste -sd:)
    for program in "${@:2}"; do
        printf '#!/usr/bin/env bash\nLD_LIBRARY_PATH=%q RSYSLOG_MODDIR=%q exec %q "$@"\n' \
            "$libraries" "$(find "$root" -name imudp.so -printf '%h')" \
            "$(find "$root" -type f -executable -name "$program" -not -path "$root/etc/*" -print -quit)" \
            >"$servers/bin/$program"
        chmod +x "$servers/bin/$program"
    done
}

# from_npm PACKAGE VERSION. One that the machine has may be another version, or a link to pmr.
from_npm() {
    local program=$1/node_modules/.bin/$1
    [[ -d $servers/$1/node_modules/$1 ]] ||
        npm install --prefix "$servers/$1" --no-audit --no-fund --no-package-lock "$1@$2"
    mkdir -p "$servers/bin"
    [[ ! -x $servers/$program ]] || ln -sf "../$program" "$servers/bin/$1"
}

# from_pypi PACKAGE: its modules are importable by the command python-with-PACKAGE.
from_pypi() {
    [[ -d $servers/$1 ]] || PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1 \
        python3 -m pip install --quiet --target "$servers/$1" "$1"
    mkdir -p "$servers/bin"
    printf '#!/usr/bin/env bash\nPYTHONPATH=%q exec %q "$@"\n' \
        "$servers/$1" "$(python3 -c 'import sys; print(sys.executable)')" >"$servers/bin/python-with-$1"
    chmod +x "$servers/bin/python-with-$1"
}
