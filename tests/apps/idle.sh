#!/bin/sh
# Does nothing, as one process.
exec sleep 600
