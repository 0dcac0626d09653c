#!/bin/sh
# certificates.sh HOST FOLDER: a private CA, and a certificate for the Redis at that name or address.
# Parties get FOLDER/ca.crt. The CA's key is thrown away, so it vouches for no other server.
set -eu
[ $# -eq 2 ] || { echo "usage: $0 HOST FOLDER" >&2; exit 2; }
case $1 in *:*) name=IP:$1 ;; *[!0-9.]*) name=DNS:$1 ;; *) name=IP:$1 ;; esac
mkdir -p "$2"
cd "$2"
[ ! -e redis.key ] || { echo "$2 has a certificate already" >&2; exit 2; }
trap 'rm -f ca.key' EXIT

certify() {
  said=$(openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 825 \
    -addext subjectKeyIdentifier=hash "$@" 2>&1) || { echo "$said" >&2; exit 1; }
}

certify -subj "/CN=gkr-hnd CA" -keyout ca.key -out ca.crt \
  -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
certify -subj "/CN=gkr-hnd Redis" -keyout redis.key -out redis.crt -CA ca.crt -CAkey ca.key \
  -addext "subjectAltName=$name" -addext extendedKeyUsage=serverAuth -addext authorityKeyIdentifier=keyid
