#!/bin/sh
# Usage: exits.sh CODE [SECONDS]
#
# Waits for SECONDS, prints a line to stderr, and exits with CODE.
sleep "${2:-0}"
echo "leaving with $1" >&2
exit "$1"
