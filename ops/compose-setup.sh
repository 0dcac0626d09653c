#!/bin/sh
# compose-setup.sh [CHECKPOINT NAME]: what compose.yaml mounts, in state/ beside it. Needs gkr-hnd and openssl.
set -eu
case $# in
  0) set -- hnd-tiny hnd-tiny ;;
  2) ;;
  *) echo "usage: $0 [CHECKPOINT NAME]" >&2; exit 2 ;;
esac
ops=$(cd "$(dirname "$0")" && pwd)
state=$ops/state
[ ! -e "$state" ] || { echo "$state exists; remove it to start again with new keys" >&2; exit 2; }
unset GKR_HND_BROKER
umask 077

at() { (export GKR_HND_HOME="$state/$1"; shift; gkr-hnd "$@"); }

# user NAME ARGUMENT…: a password, the container's broker URL, and the line that `acl ARGUMENT…` prints.
user() {
  password=$(openssl rand -hex 24)
  echo "GKR_HND_BROKER=rediss://$1:$password@redis:6379/0?ssl_ca_certs=/etc/gkr-hnd/ca.crt" >"$state/$1.env"
  (export GKR_HND_ACL_PASSWORD="$password"; at client acl --user "$@") >>"$state/redis/users.acl"
}

"$ops/certificates.sh" redis "$state/redis"
cp "$ops/redis.conf" "$state/redis"
echo "user default off" >"$state/redis/users.acl"

client=$(at client init --role registrar,client)
at client register "$1" --name "$2"
user client
# Flower's home has none of the parties' keys. It learns their names, and the model's.
at flower trust add client "$client"
for role in prover evaluator; do
  identity=$(at $role init --role $role)
  at $role trust add client "$client"
  at client trust add $role "$identity" --role $role
  at flower trust add $role "$identity"
  at client export "$2" --role $role --output "$state/$role.bundle"
  at $role import "$state/$role.bundle"
  user $role $role
done
at flower import "$state/evaluator.bundle"
rm "$state"/*.bundle
user flower --flower
echo "GKR_HND_FLOWER_LOGIN=flower:$(openssl rand -hex 12)" >>"$state/flower.env"
printf 'COMPOSE_PROJECT_NAME=gkr-hnd\nOWNER=%s:%s\n' "$(id -u)" "$(id -g)" >"$ops/.env"
echo "done; Flower's login is in $state/flower.env"
