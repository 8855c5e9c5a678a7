#!/bin/sh
# Ignores every polite request to stop.
trap '' INT TERM
echo started
exec sleep 600
