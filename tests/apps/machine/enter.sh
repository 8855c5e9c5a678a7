#!/bin/sh
# Usage: enter.sh USER COMMAND...
#
# Runs a command in a mount namespace that looks like a machine booted with systemd. /etc and /run
# are folders beside this script, systemctl and loginctl are the stand-ins in bin/, and the users
# are root, web and db.
set -eu
if [ "$1" != --inside ]; then
    exec unshare --mount sh "$0" --inside "$@"
fi
user=$2
shift 2
MACHINE=$(cd "$(dirname "$0")" && pwd)

if [ ! -d "$MACHINE/etc" ]; then (
    cd "$MACHINE"
    mkdir -p etc/systemd/system run/systemd/system
    cp -a /etc/alternatives /etc/ld.so.cache etc
    for entry in root:0 web:61001 db:61002; do
        name=${entry%:*} id=${entry#*:}
        echo "$name:x:$id:$id::$MACHINE/$name:/bin/sh" >>etc/passwd
        echo "$name:x:$id:" >>etc/group
        install -d -o "$id" -g "$id" "$name"
    done
    install -m 666 /dev/null calls
    chmod +x bin/*
) fi

mount -n --rbind "$MACHINE/etc" /etc
mount -n --rbind "$MACHINE/run" /run
exec setpriv --reuid "$user" --regid "$user" --clear-groups \
    env -u PMR_HOME MACHINE="$MACHINE" HOME="$MACHINE/$user" PATH="$MACHINE/bin:$PATH" "$@"
