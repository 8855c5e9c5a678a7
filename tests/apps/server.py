"""Python's http.server, with no shutdown code."""

import signal

import web

# Dies without a traceback, which would bury the output that tests look for.
signal.signal(signal.SIGINT, signal.SIG_DFL)
web.serve()
signal.pause()
