#!/bin/sh
# exits.sh CODE [SECONDS]: exits with that code, after that long.
sleep "${2:-0}"
echo "leaving with $1" >&2
exit "$1"
