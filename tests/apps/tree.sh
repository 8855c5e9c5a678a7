#!/bin/sh
# Starts descendants that are ever harder to trace. Each prints its pid once it is in place.
# Like all background jobs of a script, they ignore SIGINT.
descendant='echo $$; exec sleep 600'

sh -c "$descendant" &
(sh -c "$descendant" &)
setsid sh -c "$descendant" &
(setsid env -i sh -c "$descendant" &)
exec sleep 600
