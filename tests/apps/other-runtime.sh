#!/bin/sh
# Stands in for a JavaScript runtime that is not Node, such as Bun.
RUNTIME=other exec node "$@"
