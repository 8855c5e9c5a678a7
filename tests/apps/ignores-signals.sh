#!/bin/sh
# Ignores SIGINT and SIGTERM, so that only SIGKILL stops it.
trap '' INT TERM
echo started
exec sleep 600
