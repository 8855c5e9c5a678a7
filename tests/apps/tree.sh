#!/bin/sh
# Starts four descendants, each harder to trace than the last: a child, an orphan, a session leader,
# and an orphaned session leader with an empty environment. Each prints its pid once it runs. Like
# all background jobs of a script, they ignore SIGINT.
descendant='echo $$; exec sleep 600'

sh -c "$descendant" &
(sh -c "$descendant" &)
setsid sh -c "$descendant" &
(setsid env -i sh -c "$descendant" &)
exec sleep 600
