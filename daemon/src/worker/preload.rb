# pmr has Ruby load this script before every app, through RUBYOPT. Ruby buffers its standard output
# when that is a pipe, which would keep the app's lines out of its log.
STDOUT.sync = true
