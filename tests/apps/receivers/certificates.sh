#!/bin/sh
# Creates a private certificate authority, ca.pem, and uses it to sign server.pem and server.key for
# 127.0.0.1 and 0.0.0.0.
set -eu
issue() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "$@"
}
issue -subj '/CN=Test authority' -keyout ca.key -out ca.pem
issue -subj /CN=127.0.0.1 -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
    -addext basicConstraints=critical,CA:FALSE -addext subjectAltName=IP:127.0.0.1,IP:0.0.0.0
