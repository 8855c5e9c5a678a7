#!/bin/sh
# Usage: isolate.sh COMMAND...
#
# Runs a command in namespaces where it cannot reach the machine's own logs. /run is the folder
# ./run, /dev/log is a link to ./syslog.sock, and /dev has no kernel log.
set -eu
if [ "$1" != --inside ]; then
    exec unshare --map-root-user --mount --net sh "$0" --inside "$@"
fi
shift

mkdir -p run dev
mount -n -t tmpfs tmpfs dev
for device in null urandom; do
    touch "dev/$device"
    mount -n --bind "/dev/$device" "dev/$device"
done
ln -s "$PWD/syslog.sock" dev/log
mount -n --rbind dev /dev
mount -n --rbind run /run
mount -n -t tmpfs tmpfs /var/log
exec "$@"
