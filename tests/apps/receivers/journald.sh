#!/bin/sh
# Runs a private systemd-journald, with its socket and its journal under ./run.
set -eu
if [ "${1-}" != --inside ]; then
    exec sh receivers/isolate.sh sh "$0" --inside
fi

# journald needs a machine id, which a container may lack, and must not use the machine's settings.
mkdir -p etc/systemd
echo 0123456789abcdef0123456789abcdef >etc/machine-id
cat >etc/systemd/journald.conf <<END
[Journal]
Storage=volatile
RuntimeMaxUse=16M
RateLimitBurst=0
ReadKMsg=no
ForwardToSyslog=no
ForwardToWall=no
END
mount -n --rbind etc /etc
SYSTEMD_LOG_TARGET=console exec systemd-journald
